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


def _some_points(flagged: ArrayLike, names: list[str], prefix: str, separator: str) -> str:
    count = np.count_nonzero(flagged)
    if count > len(names):
        names = [*names, "..."]
    return f"{count} of {np.size(flagged)} points ({prefix}{separator.join(names)})"


def named_points(grid: "Grid", flagged: ArrayLike) -> str:
    """Count the flagged points, and name the first of them by their keys."""
    rows = np.flatnonzero(flagged)[:MOST_NAMED]
    names = [describe_point(grid.points[row].labels, grid.axes) for row in rows]
    return _some_points(flagged, names, "", "; ")


def numbered_points(flagged: ArrayLike) -> str:
    """Count the flagged points, and name the first of them by their rows in the printed table."""
    rows = np.flatnonzero(flagged)[:MOST_NAMED]
    return _some_points(flagged, [str(row + 1) for row in rows], "rows ", ", ")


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
