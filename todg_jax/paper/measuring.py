"""From a figure's config to its table."""

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from todg_jax._checks import whole
from todg_jax.analysis.statistics import half_width
from todg_jax.config import interpolation
from todg_jax.config.keys import Config, listed
from todg_jax.config.request import completed, defaults, overlay
from todg_jax.engine.fingerprint import scenario_digest
from todg_jax.engine.placement import backend_for, run_jobs
from todg_jax.fluid.reporting import QUEUES
from todg_jax.sweeps.chunks import Chunk, Runs
from todg_jax.sweeps.grid import Grid, make_grid
from todg_jax.sweeps.pictures.queues import queue_table
from todg_jax.sweeps.summary import label_table, summary_table

Figure = Config
_QUICK_SLOTS, _QUICK_SEEDS = 120, 2
_CHUNK = 4096
BOUND = "bound"
"""In the policy column."""


def shown(figure: Figure) -> list[str]:
    """The columns that a figure draws."""
    return [figure["x"], *figure["y"], *figure["lines"], *listed(figure["panels"] or [])]


def grids(figure: Figure, settings: Config, folder: Path) -> list[Grid]:
    """The checked points of each of a figure's sweeps. `slots` counts from the warm-up's end."""
    base = defaults("sweep") | {key: settings[key] for key in ("seeds", "seed", "slots")}
    base["percentiles"] = any("delay_p" in str(name) for name in shown(figure))
    found = []
    for keys in figure["sweeps"]:
        config = overlay(base, interpolation.postponed(keys, folder), folder)
        if settings["quick"]:
            # Compilation takes most of the time, so a figure may name fewer networks and policies.
            short = {"slots": _QUICK_SLOTS, "seeds": _QUICK_SEEDS, "warmup": 0, **figure["quick"]}
            config = overlay(config, short, folder)
        config = completed(interpolation.resolved(config), set(keys))
        if config["warmup"] != "auto":
            config["slots"] = whole("slots", config["slots"]) + whole("warmup", config["warmup"], 0)
        found.append(make_grid(config))
    return found


class Shared(NamedTuple):
    """What a command's figures have in common. Scenarios go by their digests."""

    chunks: list[Chunk]
    """The runs so far."""
    optima: dict[str, Future[float]]
    bounds: dict[tuple, list[Future[float]]]
    """For a scenario and some deadlines, the bound at each."""


def _summary(grid: Grid, figure: Figure, shared: Shared) -> pd.DataFrame:
    """Of the many measures by task type, it keeps those that the figure shows."""
    runs, backend = Runs(grid), backend_for([point.job for point in grid.points], "auto")
    for chunk in shared.chunks:
        runs.add(chunk)
    for task in list(runs.workloads(_CHUNK, planned=True)):
        shared.chunks.append(task.compute(backend, None))
        runs.add(shared.chunks[-1])
    optima = (shared.optima[scenario_digest(each)] for each in grid.scenarios.values())
    table = summary_table(grid, runs.columns, optima)
    typed = table.filter(regex="^type_").columns
    return table.drop(columns=[n for n in typed if n.removesuffix("_ci") not in shown(figure)])


def _curves(grid: Grid, figure: Figure, shared: Shared) -> pd.DataFrame:
    """The summary, in which a policy named under `best` keeps only its best value of a key.

    That is the one of least delay among those within 0.2% of the most utility.
    """
    table = _summary(grid, figure, shared)
    for policy, tuned in figure["best"].items():
        rows, others = table[table["policy"] == policy], set(grid.axes.get(policy, ())) - {tuned}
        keys = ["policy", *others]
        level = rows["utility"] >= 0.998 * rows.groupby(keys)["utility"].transform("max")
        winners = rows[level].fillna({"delay_max": 0}).groupby(keys)["delay_max"].idxmin()
        table = table.drop(rows.index.difference(winners))
    return table


def _backlogs(grid: Grid, figure: Figure, shared: Shared) -> pd.DataFrame:
    return queue_table([point.job for point in grid.points], label_table(grid))


def _timings(grid: Grid, figure: Figure, shared: Shared) -> pd.DataFrame:
    """Microseconds per slot, with one run at a time."""
    run_jobs([point.job._replace(seeds=grid.seeds[:1]) for point in grid.points])
    times = np.zeros((len(grid.points), len(grid.seeds)))
    for column, index in np.ndindex(times.T.shape):
        job, start = grid.points[index].job, time.perf_counter()
        run_jobs([job._replace(seeds=grid.seeds[column : column + 1])])
        times[index, column] = 1e6 * (time.perf_counter() - start) / job.clock.slots
    return label_table(grid).assign(microseconds=times.mean(1), microseconds_ci=half_width(times))


def _gaps(grid: Grid, figure: Figure, shared: Shared) -> pd.DataFrame:
    bounds = [
        policy.replace(delta=clock.delta).utility_gap(scenario)  # type: ignore[attr-defined]
        for _, clock, (scenario, policy, _), _ in (point.job for point in grid.points)
    ]
    table, labels = _summary(grid, figure, shared), label_table(grid)
    real = table["optimum"] - table["paper_utility"]
    return pd.concat(
        [
            labels.assign(which="measured", gap=real, gap_ci=table["paper_utility_ci"]),
            labels.assign(which="Theorem 2", gap=np.array(jax.device_get(bounds)), gap_ci=0.0),
        ]
    )


class Kind(NamedTuple):
    table: Callable[[Grid, Figure, Shared], pd.DataFrame]
    marks: str
    columns: tuple[str, ...] = ()
    """Those that it has in place of the summary's measures."""


KINDS = {
    "curves": Kind(_curves, "curves"),
    "quoted": Kind(_curves, "points"),
    "frontier": Kind(_curves, "frontier"),
    "backlog": Kind(_backlogs, "series", ("slot", *QUEUES)),
    "timing": Kind(_timings, "curves", ("microseconds",)),
    "gap": Kind(_gaps, "curves", ("which", "gap")),
}


def columns(figure: Figure, grid: Grid) -> list[str]:
    """The columns that `measure` will give, beside the keys and the intervals."""
    return list(KINDS[figure["kind"]].columns or (*grid.measures, *grid.derived))


def varying(sweeps: Sequence[Grid], policy: str) -> list[str]:
    """The keys that tell a policy's points apart: swept, or set differently in two sweeps."""
    own = [[p.labels for p in grid.points if p.labels["policy"] == policy] for grid in sweeps]
    swept = [key for grid in sweeps for key in grid.axes.get(policy, ())]
    keys = dict.fromkeys(key for points in own for labels in points[:1] for key in labels)
    values = {
        key: [{labels.get(key) for labels in points} for points in own if points] for key in keys
    }
    fixed = [
        key for key, sets in values.items() if max(map(len, sets)) == 1 < len(set.union(*sets))
    ]
    return list(dict.fromkeys(swept + fixed))


def _bounds(figure: Figure, grid: Grid, shared: Shared) -> Iterator[Config]:
    """Rows for the bound at some deadlines in each scenario."""
    worlds = {str(point.labels["scenario"]): point.job.inputs.scenario for point in grid.points}
    deadlines = figure["bounds"]
    for name, digest in zip(worlds, map(scenario_digest, worlds.values()), strict=True):
        row = {"policy": BOUND, "scenario": name, "optimum": shared.optima[digest].result()}
        spans = itertools.pairwise([deadlines[0] - 1, *deadlines])
        for (shorter, deadline), bound in zip(
            spans, shared.bounds[digest, *deadlines], strict=True
        ):
            # It holds for shorter delays too, and a staircase must rise to it before them.
            for delay in sorted({shorter + 1, deadline}):
                yield row | {"utility": bound.result(), "delay_worst": delay}


def measure(figure: Figure, sweeps: list[Grid], shared: Shared) -> pd.DataFrame:
    """All the data behind a figure. A key that it shows is a column, swept or not."""
    labels = {key for grid in sweeps for point in grid.points for key in point.labels}
    keys = [key for key in shown(figure) if key in labels]
    keys += [key for grid in sweeps for policy in grid.axes for key in varying(sweeps, policy)]
    tables = []
    for grid in sweeps:
        grid.columns = list(dict.fromkeys([*grid.columns, *keys]))
        tables.append(KINDS[figure["kind"]].table(grid, figure, shared))
    table = pd.concat(tables, ignore_index=True).infer_objects()
    if not figure["bounds"]:
        return table
    bounds = pd.DataFrame(_bounds(figure, sweeps[0], shared)).filter(list(table))
    return pd.concat([table, bounds.astype({"optimum": table["optimum"].dtype})], ignore_index=True)
