"""One series of a chart, drawn into a panel."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from todg_jax.plots.chart import Chart, frontier

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Look = dict[str, Any]
"""A colour, a line style and a marker, as matplotlib's keywords."""
_MOST_MARKERS = 30
_FORMS: dict[str, Look] = {
    "bare": {"marker": ""},
    "points": {"linestyle": ""},
    "steps": {"marker": "", "drawstyle": "steps-post"},
    "series": {"marker": "", "linewidth": 0.6},
}


def groups(table: pd.DataFrame, keys: Sequence[str]) -> Iterator[tuple[tuple, pd.DataFrame]]:
    """The rows of each setting of some keys. An empty cell is a setting too."""
    return iter(table.groupby(list(keys), sort=False, dropna=False) if keys else [((), table)])


def _joined(lines: Sequence[pd.DataFrame], name: str) -> np.ndarray:
    """Several lines as one with gaps, which is much faster to draw."""
    return np.concatenate([np.append(line[name].to_numpy(float), np.nan) for line in lines])


def _errors(rows: pd.DataFrame, name: str) -> np.ndarray:
    return rows.get(f"{name}_ci", pd.Series(0, rows.index)).fillna(0).to_numpy(float)


def _curves(panel: "Axes", lines: list[pd.DataFrame], x: str, y: str, look: Look) -> None:
    """Lines with their 95% intervals. One to which `x` does not apply is level."""
    if lines[0][x].isna().all():
        for value in pd.concat(lines)[y].dropna():
            panel.axhline(value, **look | _FORMS["bare"])
        return
    if max(map(len, lines)) == 1:
        rows = pd.concat(lines)
        panel.errorbar(rows[x], rows[y], _errors(rows, y), capsize=2, **look | _FORMS["points"])
        return
    along, means = _joined(lines, x), _joined(lines, y)
    if f"{y}_ci" in lines[0]:
        errors = np.nan_to_num(_joined(lines, f"{y}_ci"))
        low = np.where(means < 0, means - errors, np.maximum(means - errors, 0))
        panel.fill_between(along, low, means + errors, color=look["color"], alpha=0.2, linewidth=0)
    crowded = len(lines[0]) > _MOST_MARKERS
    panel.plot(along, means, **(look | _FORMS["bare"] if crowded else look))


def _frontier(panel: "Axes", lines: list[pd.DataFrame], x: str, y: str, look: Look) -> None:
    """Every point faintly, and the unbeaten ones on a staircase with their intervals."""
    rows, loose = pd.concat(lines), look | _FORMS["points"]
    panel.plot(rows[x], rows[y], alpha=0.4, markeredgewidth=0, **loose)
    bests = [frontier(line, x, y) for line in lines]
    panel.plot(_joined(bests, x), _joined(bests, y), drawstyle="steps-post", **look)
    best = pd.concat(bests)
    if len(best):
        panel.errorbar(best[x], best[y], _errors(best, y), elinewidth=0.6, **loose)


def draw_series(
    panel: "Axes", chart: Chart, rows: pd.DataFrame, x: str, y: str, look: Look
) -> None:
    """The rows of one colour and line style."""
    rows = rows[list(dict.fromkeys([x, y, *chart.rest, *{f"{y}_ci"} & set(rows)]))]
    lines = [line for _, line in groups(rows.sort_values(x, kind="stable"), chart.rest)]
    if chart.marks == "frontier":
        _frontier(panel, lines, x, y, look)
    elif chart.marks == "curves":
        for level in True, False:
            if some := [line for line in lines if line[x].isna().all() == level]:
                _curves(panel, some, x, y, look)
    else:
        panel.plot(_joined(lines, x), _joined(lines, y), **look | _FORMS[chart.marks])


def mark_optimum(panel: "Axes", rows: pd.DataFrame, x: str) -> Look | None:
    """The optimum as a level line with a scale of shares, or as a curve if x alone decides it."""
    look: Look = {"color": "black", "linestyle": (0, (1, 2)), "linewidth": 0.9}
    best, by_x = rows["optimum"].unique(), rows.groupby(x)["optimum"]
    if len(best) == 1 and best[0] > 0:
        panel.axhline(best[0], **look)
        shares = (lambda u: 100 * u / best[0], lambda share: share * best[0] / 100)
        panel.secondary_yaxis("right", functions=shares).set_ylabel("% of the optimum")
    elif len(best) > 1 and x.startswith("scenario.") and by_x.nunique().max() == 1:
        panel.plot(by_x.first(), **look)
    else:
        return None
    return look
