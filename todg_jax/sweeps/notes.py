"""What a sweep of any model tells its user, so that no number is taken for what it is not."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from todg_jax.config.keys import Config, parameters
from todg_jax.plots.selection import MOST_NAMED, describe_point
from todg_jax.sweeps.parameters import chosen_by_limits
from todg_jax.sweeps.spans import SPAN

if TYPE_CHECKING:
    import pandas as pd

    from todg_jax.sweeps.grid import Grid


PRINTED_ROWS = 60
"""The command prints no more rows of the summary than this."""
SCENARIO = "_scenario_"
"""The column in which a model's cautions find each point's scenario. No file has it."""


def _counted(flagged: ArrayLike) -> str:
    return f"{np.count_nonzero(flagged):,} of {np.size(flagged):,} points"


def named_points(grid: "Grid", flagged: ArrayLike) -> str:
    """Count the flagged points, and name the first of them by their keys."""
    rows = np.flatnonzero(flagged)[:MOST_NAMED]
    names = [describe_point(grid.points[row].labels, grid.axes) for row in rows]
    if np.count_nonzero(flagged) > len(names):
        names.append("...")
    return f"{_counted(flagged)} ({'; '.join(names)})"


def _stretches(rows: np.ndarray) -> Iterator[str]:
    """Write rising numbers briefly, such as 2, 3, 4 and 7 as "2-4" and "7"."""
    for stretch in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1):
        if len(stretch) == 1:
            yield str(stretch[0])
        else:
            yield f"{stretch[0]}-{stretch[-1]}"


def numbered_points(flagged: ArrayLike) -> str:
    """Count the flagged points, and name them by the printed table's column `row`."""
    rows = np.flatnonzero(flagged)
    if len(rows) == np.size(flagged):
        return "every point"
    printed = rows[rows < PRINTED_ROWS]
    places = []
    if len(printed):
        noun = "row" if len(printed) == 1 else "rows"
        places.append(f"{noun} {', '.join(_stretches(printed))}")
    if len(rows) > len(printed):
        places.append(f"{len(rows) - len(printed):,} past the printed rows")
    return f"{_counted(flagged)} ({', and '.join(places)})"


def percent_range(shares: "pd.Series") -> str:
    """Write the least and the greatest of some shares, or only one if they look the same."""
    ends = [f"{shares.min():.0%}", f"{shares.max():.0%}"]
    return " to ".join(dict.fromkeys(ends))


def about_keys(config: Config, given: set[str], grid: "Grid") -> Iterator[str]:
    """Yield notes on keys that do not have the effect that the user may expect."""
    yield from grid.model.reporting.notes_on_keys(config, given, grid)
    explained = set(grid.used)
    for policy in config["policy"]:
        explained |= chosen_by_limits(policy, config, grid.model)
    for key in sorted(given & set(parameters()) - explained):
        if config[key] is not None:
            yield f"no policy of this sweep takes {key} from it"
    matchers = {point.labels["matcher"] for point in grid.points}
    if "graph" in grid.columns and "distributed" not in matchers:
        yield "graph changes nothing without matcher=distributed"


def about_results(grid: "Grid", runs: "pd.DataFrame", summary: "pd.DataFrame") -> Iterator[str]:
    """Yield notes on anything in the finished tables that could mislead."""
    if grid.spans_differ and SPAN not in summary:
        yield (
            f"an earlier release wrote this summary, in which totals such as {grid.catalogue.work} "
            "cover different numbers of slots; delete summary.csv and delays.csv and run again to "
            "have them scaled"
        )
    yield from grid.model.reporting.notes_on_runs(grid, runs)
