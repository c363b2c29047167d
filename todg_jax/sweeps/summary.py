"""From a grid's runs to the tables of its points."""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future

import numpy as np
import pandas as pd

from todg_jax.analysis.statistics import half_width, mean
from todg_jax.core.catalogue import Catalogue
from todg_jax.core.model import model_of
from todg_jax.core.reporting import Columns
from todg_jax.engine.threads import Start
from todg_jax.sweeps.grid import Grid
from todg_jax.sweeps.spans import SPAN
from todg_jax.world.world import World


def label_table(grid: Grid) -> pd.DataFrame:
    return pd.DataFrame(grid.labels, columns=grid.columns)


def run_rows(grid: Grid, runs: Columns) -> Iterator[list[object]]:
    """Yield the rows of `runs.csv`."""
    for index, labels in enumerate(grid.labels):
        for row in zip(grid.seeds, *(values[index] for values in runs.values()), strict=True):
            yield [*labels, *row]


def start_optima(start: Start, scenarios: Sequence[World]) -> list[Future[float]]:
    """Start to find the optimum of each scenario, if their model has one."""
    if not scenarios:
        return []
    return [start(find) for find in model_of(scenarios[0]).reporting.optima(scenarios)]


def counted(name: str, runs: Columns, catalogue: Catalogue) -> np.ndarray:
    """Mark the runs that have a value of a measure. One that served nothing has no delay."""
    needed = catalogue.needed_for(name)
    if needed in runs:
        return runs[needed] > 0
    return ~np.isnan(runs[name])


def means(runs: Columns, catalogue: Catalogue) -> Columns:
    """Return each measure's mean at each point, and the half-width of its interval."""
    columns: Columns = {}
    for name, values in runs.items():
        where = counted(name, runs, catalogue)
        columns[name] = mean(values, where)
        columns[f"{name}_ci"] = half_width(values, where)
    return columns


def summary_table(grid: Grid, runs: Columns, optima: Iterable[Future[float]]) -> pd.DataFrame:
    """Return each point's means, with their intervals and the columns in `grid.derived`."""
    catalogue = grid.catalogue
    score = catalogue.score
    spans = grid.spans(runs)
    runs = spans.scaled(runs, catalogue)
    busy = runs[catalogue.work] > 0
    derived = {}
    if "delay_worst" in grid.derived:
        derived["delay_worst"] = np.where(busy.any(1), runs["delay_max"].max(1), np.nan)
    if "optimum" in grid.derived:
        by_scenario = dict(zip(grid.scenarios, map(Future.result, optima), strict=True))
        best = np.array([by_scenario[id(point.job.inputs.scenario)] for point in grid.points])
        # Where nothing can be gained, a share of the optimum has no value.
        runs = runs | {f"{score}_share": runs[score] / np.where(best > 0, best, np.nan)[:, None]}
        derived["optimum"] = best
    derived["idle_runs"] = (~busy).sum(1)
    columns = means(runs, catalogue) | derived
    # The runs' own precision keeps meaningless digits out of the file.
    table = label_table(grid).join(pd.DataFrame(columns, dtype=runs[score].dtype))
    if spans.differ:
        table[SPAN] = spans.common
    return table


def delay_table(grid: Grid, runs: Columns, delays: list[np.ndarray]) -> pd.DataFrame:
    """Return what a run serves on average at each point with each delay, in all and by type."""
    work = grid.catalogue.work
    # The delays of a point's runs are pooled, so they are scaled together, as its work is.
    measured = runs[work].sum(1, np.float64)
    scaled = grid.spans(runs).scaled(runs, grid.catalogue)[work].sum(1, np.float64)
    scale = np.divide(scaled, measured, out=np.ones(len(measured)), where=measured > 0)
    types = max(len(histogram) for histogram in delays)
    parts = []
    for point, histogram in enumerate(delays):
        in_all = histogram.sum(0)
        bins = np.flatnonzero(in_all)
        # A point with fewer types than others leaves their columns empty.
        amounts = np.full((1 + types, len(bins)), np.nan)
        amounts[0] = in_all[bins]
        amounts[1 : 1 + len(histogram)] = histogram[:, bins]
        amounts = amounts * scale[point] / len(grid.seeds)
        parts.append(np.vstack([np.full(len(bins), point), bins + 1, amounts]).T)
    names = [work, *(f"type_{work}_{index}" for index in range(types))]
    table = pd.DataFrame(np.concatenate(parts), columns=["point", "delay", *names])
    return table.astype({"point": int, "delay": int} | dict.fromkeys(names, runs[work].dtype))
