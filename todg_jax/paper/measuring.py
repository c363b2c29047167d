"""From a figure's sweeps to its table."""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from todg_jax.analysis.statistics import half_width
from todg_jax.config.keys import Config
from todg_jax.engine.fingerprint import tree_digest
from todg_jax.engine.placement import run_jobs
from todg_jax.paper.figure import Figure, varying
from todg_jax.paper.planning import Shared
from todg_jax.sweeps.chunks import Chunk, Runs
from todg_jax.sweeps.executors.base import Executor
from todg_jax.sweeps.grid import Grid
from todg_jax.sweeps.pictures.queues import queue_table
from todg_jax.sweeps.summary import label_table, summary_table

BOUND = "bound"
"""The bound for a deadline has this name in the policy column."""
_CHUNK = 4096
"""Nothing is stored between chunks, so they are large, and cores seldom wait for one to end."""
_LEVEL = 0.998
"""A setting with this share of the best score counts as no worse than the best."""


def _summary(grid: Grid, figure: Figure, shared: Shared) -> pd.DataFrame:
    """Return a sweep's summary. Runs that an earlier figure has computed are used again."""
    runs = Runs(grid)
    for chunk in shared.chunks:
        runs.add(chunk)

    def keep(name: str, chunk: Chunk) -> None:
        shared.chunks.append(chunk)
        runs.add(chunk)

    if not runs.done.all():
        Executor("auto", workers=None).compute(list(runs.workloads(_CHUNK, planned=True)), keep)
    # These are looked up only if the model has an optimum.
    optima = (shared.optima[tree_digest(each)] for each in grid.scenarios.values())
    table = summary_table(grid, runs.columns, optima)
    # There are many measures by task type, so only those that the figure shows are kept.
    by_type = table.filter(regex="^type_").columns
    return table.drop(columns=[n for n in by_type if n.removesuffix("_ci") not in figure.shown])


def _curves(grid: Grid, figure: Figure, shared: Shared) -> pd.DataFrame:
    """Return the summary, in which a policy named under `best` has only its best value of a key."""
    table = _summary(grid, figure, shared)
    score = grid.catalogue.score
    for policy, tuned in figure.best.items():
        rows = table[table["policy"] == policy]
        keys = ["policy", *set(grid.axes.get(policy, ())) - {tuned}]
        # The score levels off while delay goes on growing, so the least delay settles a near tie.
        level = rows[score] >= _LEVEL * rows.groupby(keys)[score].transform("max")
        # A point that served nothing has no delay, and must still be able to win.
        winners = rows[level].fillna({"delay_max": 0}).groupby(keys)["delay_max"].idxmin()
        table = table.drop(rows.index.difference(winners))
    return table


def _backlogs(grid: Grid, figure: Figure, shared: Shared) -> pd.DataFrame:
    return queue_table([point.job for point in grid.points], label_table(grid))


def _timings(grid: Grid, figure: Figure, shared: Shared) -> pd.DataFrame:
    """Measure the microseconds per slot, with one run at a time."""
    # A first run of each point compiles it.
    run_jobs([point.job._replace(seeds=grid.seeds[:1]) for point in grid.points])
    times = np.zeros((len(grid.points), len(grid.seeds)))
    # The points take turns, so that a busy spell of the machine does not fall on one alone.
    for column, index in np.ndindex(times.T.shape):
        job = grid.points[index].job._replace(seeds=grid.seeds[column : column + 1])
        start = time.perf_counter()
        run_jobs([job])
        times[index, column] = 1e6 * (time.perf_counter() - start) / job.clock.slots
    return label_table(grid).assign(microseconds=times.mean(1), microseconds_ci=half_width(times))


def _gaps(grid: Grid, figure: Figure, shared: Shared) -> pd.DataFrame:
    """Return each point's real gap to the optimum, and then Theorem 2's bound on each."""
    bounds = []
    for job in (point.job for point in grid.points):
        policy = job.inputs.policy.replace(delta=job.clock.delta)
        bounds.append(policy.utility_gap(job.inputs.scenario))
    table = _summary(grid, figure, shared)
    labels = label_table(grid)
    # Theorem 2 is about the paper's own utility, and not about that of the data served.
    gap = table["optimum"] - table["paper_utility"]
    real = labels.assign(which="measured", gap=gap, gap_ci=table["paper_utility_ci"])
    proved = labels.assign(which="Theorem 2", gap=np.array(jax.device_get(bounds)), gap_ci=0.0)
    return pd.concat([real, proved])


class Kind(NamedTuple):
    """How a kind of figure gets its table, and with which marks that is drawn."""

    table: Callable[[Grid, Figure, Shared], pd.DataFrame]
    marks: str
    columns: tuple[str, ...] = ()
    """It has these columns in place of the summary's measures."""


KINDS = {
    "curves": Kind(_curves, "curves"),
    "quoted": Kind(_curves, "points"),
    "frontier": Kind(_curves, "frontier"),
    "backlog": Kind(_backlogs, "series", ("slot",)),
    "timing": Kind(_timings, "curves", ("microseconds",)),
    "gap": Kind(_gaps, "curves", ("which", "gap")),
}


def _bounds(figure: Figure, grid: Grid, shared: Shared) -> Iterator[Config]:
    """Yield rows for the bound at the figure's deadlines in each scenario."""
    scenarios = {str(point.labels["scenario"]): point.job.inputs.scenario for point in grid.points}
    for name, scenario in scenarios.items():
        digest = tree_digest(scenario)
        row = {"policy": BOUND, "scenario": name, "optimum": shared.optima[digest].result()}
        steps = itertools.pairwise([figure.bounds[0] - 1, *figure.bounds])
        bounds = shared.bounds[digest, *figure.bounds]
        for (shorter, deadline), bound in zip(steps, bounds, strict=True):
            # It holds for shorter delays too, and a staircase must rise to it before them.
            for delay in sorted({shorter + 1, deadline}):
                yield row | {"utility": bound.result(), "delay_worst": delay}


def measure(figure: Figure, grids: list[Grid], shared: Shared) -> pd.DataFrame:
    """Return all the data behind a figure. A key that it shows is a column, swept or not."""
    labels = {key for grid in grids for point in grid.points for key in point.labels}
    keys = [key for key in figure.shown if key in labels]
    keys += [key for grid in grids for policy in grid.axes for key in varying(grids, policy)]
    tables = []
    for grid in grids:
        # All sweeps get the same keys, so that their tables can be joined.
        grid.columns = list(dict.fromkeys([*grid.columns, *keys]))
        tables.append(KINDS[figure.kind].table(grid, figure, shared))
    table = pd.concat(tables, ignore_index=True).infer_objects()
    if not figure.bounds:
        return table
    bounds = pd.DataFrame(_bounds(figure, grids[0], shared)).filter(list(table))
    # A wider type would change the digits that the file shows of the other rows' optima.
    return pd.concat([table, bounds.astype({"optimum": table["optimum"].dtype})], ignore_index=True)
