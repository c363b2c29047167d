"""The colour, line style and marker of each series, and the legend that explains them."""

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from todg_jax.plots import labels
from todg_jax.plots.chart import DASHES, Chart
from todg_jax.plots.selection import MOST_NAMED, is_numeric

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Look = dict[str, Any]
"""A colour, a line style and a marker, as matplotlib's keywords."""
LETTER_INCHES = 0.06
_COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#332288", "#882255")
"""Colours that colour-blind readers can tell apart too."""
_GREY = "0.5"
"""The colour of a series to which the colour's key does not apply."""
_PALEST = 0.92
"""The end of the scale of colours. Beyond it, yellow is lost on white paper."""
_MARKERS = "osD^vP<X>*"
_NAMED_OF_A_SCALE = 6
_SAMPLE_INCHES = 0.5
"""The width of the piece of line before each entry of a legend."""
_NOT_DRAWN = {"points": {"linestyle": ""}, "steps": {"marker": ""}, "series": {"marker": ""}}


def levels(table: pd.DataFrame, key: str | None) -> list:
    """List the values of a key: numbers in their order, and names as they come."""
    if key is None:
        return []
    values = list(table[key].dropna().unique())
    if is_numeric(table[key]):
        values.sort()
    return values


def colors_taken(panel: "Axes") -> int:
    """Count the colours up to the last that an earlier picture has used in a panel."""
    used = {str(line.get_color()) for line in panel.lines}
    return max((index + 1 for index, color in enumerate(_COLORS) if color in used), default=0)


class Looks:
    """What each value of the colour's key adds to a line, and each value of the style's."""

    def __init__(self, table: pd.DataFrame, chart: Chart) -> None:
        from matplotlib import colormaps

        self._table = table
        self._chart = chart
        shades = levels(table, chart.color)
        palette: Any = _COLORS[chart.first_color :] + _COLORS[: chart.first_color]
        self._first_color = palette[0]
        # Colours must not repeat, so many values get a continuous scale.
        if len(shades) > len(_COLORS):
            palette = map(tuple, colormaps["viridis"](np.linspace(0, _PALEST, len(shades))))
        styles = zip(levels(table, chart.style), itertools.cycle(DASHES))
        self._colors = {key: {"color": color} for key, color in zip(shades, palette, strict=False)}
        self._styles = {key: {"linestyle": dashes} for key, dashes in styles}
        # Markers follow the line styles, or the colours if there are none, for print in grey.
        for look, marker in zip((self._styles or self._colors).values(), itertools.cycle(_MARKERS)):
            look["marker"] = marker

    def of(self, row: pd.Series) -> Look:
        """Return the look of the series to which a row belongs."""
        look = {"color": self._first_color, "marker": "o", "linestyle": "-"}
        if self._chart.color:
            look |= self._colors.get(row[self._chart.color], {"color": _GREY})
        return look | self._styles.get(row.get(self._chart.style), {})

    def _text(self, key: str | None, value: object) -> str:
        return labels.level(str(key), value, self._chart.catalogue, self._chart.labels)

    def legend(self) -> dict[str, Look]:
        """Return the entries of the legend. Of a long scale of numbers it names only some."""
        chart = self._chart
        entries: dict[str, Look] = {}
        shades = list(self._colors)
        if len(shades) > MOST_NAMED and is_numeric(self._table[chart.color]):
            shades = [shades[round(i)] for i in np.linspace(0, len(shades) - 1, _NAMED_OF_A_SCALE)]
        for value in shades:
            entries[self._text(chart.color, value)] = self._colors[value]
        for value, look in self._styles.items():
            entries[self._text(chart.style, value)] = look
        if chart.color and self._table[chart.color].isna().any():
            entries[self._text(chart.color, None)] = {"color": _GREY}
        hidden = _NOT_DRAWN.get(chart.marks, {})
        return {text: {"color": "0.2"} | look | hidden for text, look in entries.items()}


def legend_columns(texts: list[str], width: float) -> int:
    """Count the columns of a legend with as few rows as fit across, evenly filled."""

    def inches(columns: int) -> float:
        lengths = np.array_split([len(text) for text in texts], columns)
        return sum(_SAMPLE_INCHES + LETTER_INCHES * column.max() for column in lengths)

    most = max((count for count in range(2, len(texts) + 1) if inches(count) <= width), default=1)
    rows = math.ceil(len(texts) / most)
    return math.ceil(len(texts) / rows)
