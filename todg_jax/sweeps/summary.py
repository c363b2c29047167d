"""From a grid's runs to the tables of its points."""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future

import numpy as np
import pandas as pd

from todg_jax.analysis.statistics import half_width, mean
from todg_jax.core.model import model_of
from todg_jax.engine.threads import Start
from todg_jax.fluid.scenario import Scenario
from todg_jax.sweeps.columns import Columns, counted
from todg_jax.sweeps.grid import Grid
from todg_jax.sweeps.spans import SPAN


def label_table(grid: Grid) -> pd.DataFrame:
    return pd.DataFrame(grid.labels, columns=grid.columns)


def run_rows(grid: Grid, runs: Columns) -> Iterator[list[object]]:
    """The rows of `runs.csv`."""
    for index, labels in enumerate(grid.labels):
        for row in zip(grid.seeds, *(values[index] for values in runs.values()), strict=True):
            yield [*labels, *row]


def start_optima(start: Start, scenarios: Sequence[Scenario]) -> list[Future[float]]:
    """The optimum of each scenario, found while runs are computed."""
    if not scenarios:
        return []
    return [start(find) for find in model_of(scenarios[0]).reporting.optima(scenarios)]


def means(runs: Columns) -> Columns:
    """Each measure's mean at each point, and the half-width of its interval."""
    columns: Columns = {}
    for name, values in runs.items():
        where = counted(name, runs)
        columns |= {name: mean(values, where), f"{name}_ci": half_width(values, where)}
    return columns


def summary_table(grid: Grid, runs: Columns, optima: Iterable[Future[float]]) -> pd.DataFrame:
    """Each point's means, with their intervals."""
    bounds = dict(zip(grid.scenarios, map(Future.result, optima), strict=True))
    best = np.array([bounds[id(point.job.inputs.scenario)] for point in grid.points])
    spans = grid.spans(runs)
    runs = spans.scaled(runs, grid.own_totals)
    runs = {**runs, "utility_share": runs["utility"] / np.where(best > 0, best, np.nan)[:, None]}
    columns = means(runs)
    busy = runs["served"] > 0
    columns["delay_worst"] = np.where(busy.any(1), runs["delay_max"].max(1), np.nan)
    columns |= {"optimum": best, "idle_runs": (~busy).sum(1)}
    table = label_table(grid).join(pd.DataFrame(columns, dtype=runs["utility"].dtype))
    if spans.differ:
        table[SPAN] = spans.common
    return table


def delay_table(grid: Grid, runs: Columns, delays: list[np.ndarray]) -> pd.DataFrame:
    """For each point and delay, the amount that a run serves on average, in all and by type."""
    # The delays of a point's runs are pooled, so they are scaled together, as its `served` is.
    served = runs["served"].sum(1, np.float64)
    scaled = grid.spans(runs).scaled(runs, [])["served"].sum(1, np.float64)
    scale = np.divide(scaled, served, out=np.ones(len(served)), where=served > 0)
    types = max(len(table) for table in delays)
    parts = []
    for point, table in enumerate(delays):
        (bins,) = np.nonzero(table.sum(0))
        amounts = np.full((1 + types, len(bins)), np.nan)
        amounts[0], amounts[1 : 1 + len(table)] = table.sum(0)[bins], table[:, bins]
        amounts = amounts * scale[point] / len(grid.seeds)
        parts.append(np.vstack([np.full(len(bins), point), bins + 1, amounts]).T)
    names = ["served", *(f"type_served_{kind}" for kind in range(types))]
    whole = pd.DataFrame(np.concatenate(parts), columns=["point", "delay", *names])
    return whole.astype({"point": int, "delay": int} | dict.fromkeys(names, runs["served"].dtype))
