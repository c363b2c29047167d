"""Planning all of a command's figures at once, so that fewer programs compile and no core idles."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

from todg_jax.engine.fingerprint import tree_digest
from todg_jax.engine.sharing import sharing
from todg_jax.engine.signature import signature_of
from todg_jax.engine.threads import background
from todg_jax.fluid.bounds.hindsight import deadline_bound
from todg_jax.fluid.scenario import Scenario
from todg_jax.paper.figure import Figure
from todg_jax.sweeps.chunks import Chunk
from todg_jax.sweeps.grid import Grid
from todg_jax.sweeps.summary import start_optima

_AS_GOOD = 0.985
"""From this share of the optimum on, the optimum stands in for the bounds of longer deadlines."""


class Shared(NamedTuple):
    """What a command's figures have in common. Scenarios go by their digests."""

    chunks: list[Chunk]
    """These hold the runs so far."""
    optima: dict[str, Future[float]]
    bounds: dict[tuple, list[Future[float]]]
    """For a scenario and some deadlines, this has the bound at each."""


def _share_programs(grids: Sequence[Grid], timed: Sequence[Grid]) -> None:
    """Let the points of all sweeps share programs, as those of one sweep do."""
    # A timed run needs a program of its own size, so every run that fits one of those takes it.
    compiled = {signature_of(point.job) for grid in timed for point in grid.points}
    jobs = {
        p.key: p.job for grid in grids for p in grid.points if signature_of(p.job) not in compiled
    }
    sharers = dict(zip(jobs, sharing(list(jobs.values())), strict=True))
    for grid in grids:
        for index, point in enumerate(grid.points):
            program = sharers.get(point.key, point.job).program
            grid.points[index] = point._replace(job=point.job._replace(program=program))


def _scenarios(grids: Iterable[Grid]) -> dict[str, Any]:
    return {tree_digest(each): each for grid in grids for each in grid.scenarios.values()}


def _bound(scenario: Scenario, deadline: int, optimum: Future, shorter: list[Future]) -> float:
    """Find the bound for a deadline, given those for all shorter ones. It is slow for long ones."""
    best = optimum.result()
    if shorter and shorter[-1].result() > _AS_GOOD * best:
        return best
    return min(best, deadline_bound(scenario, deadline))


@contextlib.contextmanager
def planned(figures: Sequence[tuple[Figure, list[Grid]]]) -> Iterator[Shared]:
    """Choose the figures' programs, and start on their optima and bounds.

    Those fill the time in which tracing and drawing would keep only one core busy.
    """
    summarised: list[Grid] = []
    timed: list[Grid] = []
    for figure, grids in figures:
        if figure.kind == "timing":
            timed += grids
        elif figure.kind != "backlog":
            summarised += grids
    _share_programs(summarised, timed)
    scenarios = _scenarios(grid for grid in summarised if "optimum" in grid.derived)
    bounds: dict[tuple, list[Future[float]]] = {}
    with background() as start:
        optima = dict(zip(scenarios, start_optima(start, list(scenarios.values())), strict=True))
        for figure, grids in figures:
            # Each bound waits for that of the deadline before, so the scenarios take turns.
            for deadline, name in itertools.product(figure.bounds, _scenarios(grids[:1])):
                steps = bounds.setdefault((name, *figure.bounds), [])
                # Another figure may have asked for the same bounds.
                if len(steps) < len(figure.bounds):
                    steps.append(start(_bound, scenarios[name], deadline, optima[name], steps[:]))
        yield Shared([], optima, bounds)
