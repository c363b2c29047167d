"""One series of a chart, drawn into a panel."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from todg_jax.plots.chart import Chart, frontier
from todg_jax.plots.looks import Look
from todg_jax.plots.tradeoff import ALONG

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKERS = 30
_FORMS: dict[str, Look] = {
    "bare": {"marker": ""},
    "points": {"linestyle": ""},
    "steps": {"marker": "", "drawstyle": "steps-post"},
    "series": {"marker": "", "linewidth": 0.6},
}


def groups(table: pd.DataFrame, keys: Sequence[str]) -> Iterable[tuple[tuple, pd.DataFrame]]:
    """Return the rows of each setting of some keys. An empty cell is a setting too."""
    if not keys:
        return [((), table)]
    return table.groupby(list(keys), sort=False, dropna=False)


def _joined(lines: Sequence[pd.DataFrame], name: str) -> np.ndarray:
    """Join several lines into one with gaps, which is much faster to draw."""
    return np.concatenate([np.append(line[name].to_numpy(float), np.nan) for line in lines])


def _errors(rows: pd.DataFrame, name: str) -> np.ndarray:
    return rows.get(f"{name}_ci", pd.Series(0, rows.index)).fillna(0).to_numpy(float)


def _bars(rows: pd.DataFrame, name: str) -> np.ndarray:
    """Return how far each interval reaches down and up. That of a positive mean ends at 0."""
    errors = _errors(rows, name)
    means = rows[name].to_numpy(float)
    return np.stack([np.where(means < 0, errors, np.minimum(errors, means)), errors])


def _curves(panel: "Axes", lines: list[pd.DataFrame], x: str, y: str, look: Look) -> None:
    """Draw lines with their 95% intervals. One to which `x` does not apply is level."""
    for line in lines:
        if line[x].isna().all():
            for value in line[y].dropna():
                panel.axhline(value, **look | _FORMS["bare"])
    lines = [line for line in lines if line[x].notna().any()]
    if not lines:
        return
    # A band around a single point would have no width.
    if max(map(len, lines)) == 1:
        rows = pd.concat(lines)
        panel.errorbar(rows[x], rows[y], _errors(rows, y), capsize=2, **look | _FORMS["points"])
        return
    along = _joined(lines, x)
    means = _joined(lines, y)
    if f"{y}_ci" in lines[0]:
        errors = np.nan_to_num(_joined(lines, f"{y}_ci"))
        # The band of a positive mean ends at 0, since most measures cannot be negative.
        low = np.where(means < 0, means - errors, np.maximum(means - errors, 0))
        panel.fill_between(along, low, means + errors, color=look["color"], alpha=0.2, linewidth=0)
    if len(lines[0]) > _MOST_MARKERS:
        look = look | _FORMS["bare"]
    panel.plot(along, means, **look)


def _frontier(
    panel: "Axes", chart: Chart, lines: list[pd.DataFrame], x: str, y: str, look: Look
) -> None:
    """Draw every point faintly, and the unbeaten ones on a staircase with their intervals."""
    rows = pd.concat(lines)
    loose = look | _FORMS["points"]
    panel.plot(rows[x], rows[y], alpha=0.4, markeredgewidth=0, **loose)
    stairs = [frontier(line, x, y, chart.catalogue) for line in lines]
    panel.plot(_joined(stairs, x), _joined(stairs, y), drawstyle="steps-post", **look)
    best = pd.concat(stairs)
    if len(best):
        panel.errorbar(best[x], best[y], _errors(best, y), elinewidth=0.6, **loose)


def _tradeoff(panel: "Axes", lines: list[pd.DataFrame], x: str, y: str, look: Look) -> None:
    """Draw lines through settings in their own order, with the intervals of both measures."""
    panel.plot(_joined(lines, x), _joined(lines, y), **look)
    rows = pd.concat(lines)
    rows = rows[np.isfinite(rows[x]) & np.isfinite(rows[y])]
    if len(rows):
        errors = _bars(rows, y), _bars(rows, x)
        panel.errorbar(rows[x], rows[y], *errors, fmt="none", ecolor=look["color"], elinewidth=0.6)


def draw_series(
    panel: "Axes", chart: Chart, rows: pd.DataFrame, x: str, y: str, look: Look
) -> None:
    """Draw the rows of one colour and line style."""
    # A summary has hundreds of columns, and is split much faster without them.
    rows = rows.filter(dict.fromkeys([x, y, *chart.rest, f"{x}_ci", f"{y}_ci", ALONG]))
    order = ALONG if chart.marks == "tradeoff" else x
    lines = [line for _, line in groups(rows.sort_values(order, kind="stable"), chart.rest)]
    if chart.marks == "tradeoff":
        _tradeoff(panel, lines, x, y, look)
    elif chart.marks == "frontier":
        _frontier(panel, chart, lines, x, y, look)
    elif chart.marks == "curves":
        _curves(panel, lines, x, y, look)
    else:
        panel.plot(_joined(lines, x), _joined(lines, y), **look | _FORMS[chart.marks])


def mark_optimum(panel: "Axes", rows: pd.DataFrame, x: str, with_scale: bool) -> dict[str, Look]:
    """Draw the optimum if it is level, or if x alone decides it. Return its entry in the legend."""
    look: Look = {"color": "black", "linestyle": (0, (1, 2)), "linewidth": 0.9}
    best = rows["optimum"].unique()
    by_x = rows.groupby(x)["optimum"]
    if len(best) == 1 and best[0] > 0:
        panel.axhline(best[0], **look)
        to_and_fro = (lambda score: 100 * score / best[0], lambda share: share * best[0] / 100)
        if with_scale:
            panel.secondary_yaxis("right", functions=to_and_fro).set_ylabel("% of the optimum")
    elif len(best) > 1 and x.startswith("scenario.") and by_x.nunique().max() == 1:
        # Each x is another scenario, with an optimum of its own.
        panel.plot(by_x.first(), **look)
    else:
        return {}
    return {"optimum": look}
