"""What a picture shows, and how a table's keys are shared among colours, line styles and panels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from todg_jax._checks import amount
from todg_jax.core.catalogue import Catalogue
from todg_jax.plots.labels import NONE, Own
from todg_jax.plots.selection import Axes, is_world, swept_keys

DASHES = ("-", "--", ":", "-.")
_MOST_PANELS = 18


class Chart(NamedTuple):
    """A way to draw every row of a table. Each key that tells rows apart has one role."""

    views: Sequence[tuple[str, str]]
    """The columns along x and y. Each pair has its own panels."""
    catalogue: Catalogue
    marks: str = "curves"
    """Or "tradeoff", "frontier", "points", "steps" or "series"."""
    color: str | None = None
    style: str | None = None
    panels: Sequence[str] = ()
    rest: Sequence[str] = ()
    """Keys for which no role is left. Each of their settings has a line, but no label."""
    log: Sequence[str] = ()
    title: str = ""
    width: float | None = None
    labels: Own = NONE
    along: Sequence[str] = ()
    """The keys that change along the lines of a trade-off."""
    first_color: int = 0
    """How many colours the user's axes have taken already."""
    scale_of_shares: bool = True
    """Whether the score also gets an axis in percent of the optimum."""


def checked_width(width: object) -> float | None:
    """Return the inches that a user has asked for, if any."""
    if width is None:
        return None
    inches = amount("width", width)
    if not (isinstance(inches, float) and 2 <= inches <= 30):
        raise ValueError(f"width must be from 2 to 30 inches, got {width}")
    return inches


def arranged(chart: Chart, table: pd.DataFrame, keys: Sequence[str]) -> Chart:
    """Give a role to each of `keys` that varies and has none yet."""
    used = {chart.color, chart.style, *chart.panels, *(x for x, _ in chart.views)}
    counts = {key: table[key].nunique() for key in (*keys, *chart.panels)}
    free = [key for key in dict.fromkeys(keys) if key not in used and counts[key] > 1]
    if chart.marks in ("frontier", "points"):
        # A policy's settings are its points. Only those that face the same world are ranked.
        free = list(filter(is_world, free))
        chart = chart._replace(color=chart.color or "policy")
    # Colours suit policies best, and then the key with the most values. Panels suit scenarios.
    free.sort(key=lambda key: (key != "policy", key == "scenario", -counts[key]))
    if chart.color is None and free:
        chart = chart._replace(color=free.pop(0))
    few = [key for key in free if counts[key] <= len(DASHES) and key != "scenario"]
    if chart.style is None and few and chart.marks in ("curves", "tradeoff", "steps"):
        chart = chart._replace(style=few[0])
        free.remove(few[0])
    panels = list(chart.panels)
    # The key with the fewest values gets panels first, so that the most keys get a role.
    for key in free[::-1]:
        if chart.marks == "tradeoff" and not is_world(key):
            continue
        if len(chart.views) * math.prod(counts[each] for each in (*panels, key)) <= _MOST_PANELS:
            panels.append(key)
            free.remove(key)
    return chart._replace(panels=panels, rest=free)


def as_swept(table: pd.DataFrame, axes: Axes, x: str | None = None) -> pd.DataFrame:
    """Leave each key other than `x` empty for the policies that are not swept over it."""
    emptied = {}
    for key in swept_keys(axes):
        if key != x:
            owners = [policy for policy in axes if key in axes[policy]]
            emptied[key] = table[key].where(table["policy"].isin(owners))
    return table.assign(**emptied)


def _direction(name: str, catalogue: Catalogue) -> int:
    """Return 1 if more of a column is better, and otherwise -1."""
    quantity = catalogue.find(name)
    if quantity and quantity.better:
        higher = quantity.better == "higher"
    else:
        # A column without a direction, such as a user's, follows any gain that its name contains.
        gains = [gain for gain, known in catalogue.quantities.items() if known.better == "higher"]
        higher = any(gain in name for gain in gains)
    return 1 if higher else -1


def frontier(rows: pd.DataFrame, x: str, y: str, catalogue: Catalogue) -> pd.DataFrame:
    """Keep the rows that no other beats in both columns, starting from the best x."""
    best_first = [_direction(name, catalogue) < 0 for name in (x, y)]
    rows = rows.dropna(subset=[x, y]).sort_values([x, y], ascending=best_first)
    merit = _direction(y, catalogue) * rows[y]
    # In this order, a row is unbeaten if its y is better than that of every row before it.
    return rows[merit > merit.cummax().shift(fill_value=-math.inf)]
