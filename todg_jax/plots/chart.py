"""What a picture shows, and how a table's keys are shared among colours, line styles and panels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from todg_jax._checks import amount
from todg_jax.core.catalogue import Catalogue
from todg_jax.plots.selection import Axes, is_world, swept_keys

DASHES = ("-", "--", ":", "-.")
_MOST_PANELS = 18
_HIGHER_IS_BETTER = ("utility", "served", "fairness")


class Chart(NamedTuple):
    """Every row of a table is drawn. Each key that tells rows apart has one role."""

    views: Sequence[tuple[str, str]]
    """The columns along x and y. Each pair has its own panels."""
    catalogue: Catalogue
    marks: str = "curves"
    """Or "frontier", "points", "steps" or "series"."""
    color: str | None = None
    style: str | None = None
    panels: Sequence[str] = ()
    rest: Sequence[str] = ()
    """Keys for which no role is left. Each of their settings has a line, but no label."""
    log: Sequence[str] = ()
    title: str = ""
    width: float | None = None


def checked_width(width: object) -> float | None:
    inches = None if width is None else amount("width", width)
    if inches is not None and not (isinstance(inches, float) and 2 <= inches <= 30):
        raise ValueError(f"width must be from 2 to 30 inches, got {width}")
    return inches


def arranged(chart: Chart, table: pd.DataFrame, keys: Sequence[str]) -> Chart:
    """The chart, with a role for each of `keys` that varies and has none yet."""
    used = {chart.color, chart.style, *chart.panels, *(x for x, _ in chart.views)}
    counts = {key: table[key].nunique() for key in (*keys, *chart.panels)}
    free = [key for key in dict.fromkeys(keys) if key not in used and counts[key] > 1]
    color, style, panels = chart.color, chart.style, list(chart.panels)
    if chart.marks in ("frontier", "points"):
        # A policy's settings are its points. Only those that face the same world are ranked.
        free, color = list(filter(is_world, free)), color or "policy"
    free.sort(key=lambda key: (key != "policy", key == "scenario", -counts[key]))
    if color is None and free:
        color = free.pop(0)
    few = [key for key in free if counts[key] <= len(DASHES) and key != "scenario"]
    if style is None and few and chart.marks in ("curves", "steps"):
        free.remove(style := few[0])
    for key in free[::-1]:
        if len(chart.views) * math.prod(counts[k] for k in (*panels, key)) <= _MOST_PANELS:
            panels.append(key)
            free.remove(key)
    return chart._replace(color=color, style=style, panels=panels, rest=free)


def as_swept(table: pd.DataFrame, axes: Axes, x: str | None = None) -> pd.DataFrame:
    """The table, with a key other than `x` left empty for the policies not swept over it."""
    owners = {key: [name for name in axes if key in axes[name]] for key in swept_keys(axes)}
    return table.assign(
        **{key: table[key].where(table["policy"].isin(owners[key])) for key in owners if key != x}
    )


def frontier(rows: pd.DataFrame, x: str, y: str) -> pd.DataFrame:
    """The rows that no other beats in both columns, starting from the best x."""
    signs = [1 if any(word in name for word in _HIGHER_IS_BETTER) else -1 for name in (x, y)]
    rows = rows.dropna(subset=[x, y]).sort_values([x, y], ascending=[sign < 0 for sign in signs])
    merit = signs[1] * rows[y]
    return rows[merit > merit.cummax().shift(fill_value=-math.inf)]
