"""Planning all of a command's figures at once, so that fewer programs compile and no core idles."""

import contextlib
import itertools
from collections.abc import Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future

import jax

from todg_jax.core.job import Job
from todg_jax.engine.fingerprint import scenario_digest
from todg_jax.engine.sharing import sharing
from todg_jax.engine.threads import background
from todg_jax.fluid.bounds.hindsight import deadline_bound
from todg_jax.fluid.scenario import Scenario
from todg_jax.paper.measuring import Figure, Shared
from todg_jax.sweeps.grid import Grid
from todg_jax.sweeps.summary import start_optima

_AS_GOOD = 0.985
"""From this share of the optimum on, the optimum stands in for the bounds of longer deadlines."""


def _share_programs(sweeps: Sequence[Grid], timed: Sequence[Grid]) -> None:
    """A timed run needs a program of its own size, so every run that fits one of those takes it."""

    def form(job: Job) -> Hashable:
        return job.program, jax.tree.structure(job.inputs)

    compiled = {form(point.job) for grid in timed for point in grid.points}
    jobs = {p.key: p.job for grid in sweeps for p in grid.points if form(p.job) not in compiled}
    programs = dict(zip(jobs, (job.program for job in sharing(list(jobs.values()))), strict=True))
    for grid in sweeps:
        grid.points = [
            p._replace(job=p.job._replace(program=programs.get(p.key, p.job.program)))
            for p in grid.points
        ]


def _worlds(sweeps: Iterable[Grid]) -> dict[str, Scenario]:
    return {scenario_digest(each): each for grid in sweeps for each in grid.scenarios.values()}


def _bound(world: Scenario, deadline: int, optimum: Future, shorter: Future | None = None) -> float:
    best = optimum.result()
    met = shorter and shorter.result() > _AS_GOOD * best
    return best if met else min(best, deadline_bound(world, deadline))


@contextlib.contextmanager
def planned(figures: Sequence[tuple[Figure, list[Grid]]]) -> Iterator[Shared]:
    """Choose the figures' programs, and start on their optima and bounds.

    Those fill the time in which tracing and drawing would keep only one core busy.
    """
    sweeps = [g for keys, own in figures if keys["kind"] not in ("backlog", "timing") for g in own]
    _share_programs(sweeps, [g for keys, own in figures if keys["kind"] == "timing" for g in own])
    bounded = [(keys["bounds"], own[0]) for keys, own in figures if keys["bounds"]]
    worlds = _worlds(sweeps)
    bounds: dict[tuple, list[Future[float]]] = {}
    with background() as start:
        optima = dict(zip(worlds, start_optima(start, list(worlds.values())), strict=True))
        for deadlines, grid in bounded:
            steps: dict[str, list[Future]] = {name: [] for name in _worlds([grid])}
            for deadline, (name, found) in itertools.product(deadlines, steps.items()):
                found.append(start(_bound, worlds[name], deadline, optima[name], *found[-1:]))
            bounds |= {(name, *deadlines): found for name, found in steps.items()}
        yield Shared([], optima, bounds)
