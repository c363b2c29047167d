"""From a table and a chart to a file."""

import itertools
import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from todg_jax._plotting import COLUMN, PAGE, new_figure
from todg_jax.files.atomic import atomic
from todg_jax.plots import labels
from todg_jax.plots.chart import DASHES, Chart
from todg_jax.plots.marks import Look, draw_series, groups, mark_optimum
from todg_jax.plots.selection import is_world

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SUFFIXES = (".pdf", ".svg", ".png")
Extra = Callable[["Axes", pd.DataFrame, Look], None]
"""Adds to a series that has been drawn."""
_COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#332288", "#882255")
"""Told apart by colour-blind readers too."""
_MARKERS = "osD^vP<X>*"
_MOST_LABELS = 12
_LETTER, _LINE = 0.06, 0.17
"""Inches that text takes up."""
_NARROWEST = 1.78
"""Inches for a panel: one in a column, and four on a page."""


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def _levels(table: pd.DataFrame, key: str | None) -> list:
    if key is None:
        return []
    values = list(table[key].dropna().unique())
    return sorted(values) if _is_numeric(table[key]) else values


def _looks(table: pd.DataFrame, chart: Chart) -> tuple[dict[object, Look], dict[object, Look]]:
    """What each value of the colour's key adds to a line, and each value of the style's."""
    from matplotlib import colormaps

    shades, styles = _levels(table, chart.color), _levels(table, chart.style)
    scale = colormaps["viridis"](np.linspace(0, 0.92, len(shades)))
    palette = _COLORS if len(shades) <= len(_COLORS) else list(map(tuple, scale))
    shapes = [{"marker": marker} for marker in _MARKERS]
    return (
        {
            value: {"color": color} | ({} if styles else shape)
            for value, color, shape in zip(shades, palette, itertools.cycle(shapes))
        },
        {
            value: {"linestyle": dashes} | shape
            for value, dashes, shape in zip(
                styles, itertools.cycle(DASHES), itertools.cycle(shapes)
            )
        },
    )


def _legend(table: pd.DataFrame, chart: Chart) -> dict[str, Look]:
    """Of a long scale of numbers it names some, evenly spaced."""
    legend: dict[str, Look] = {}
    for key, looks in zip((chart.color, chart.style), _looks(table, chart), strict=True):
        values = list(looks)
        if key == chart.color and len(values) > _MOST_LABELS and _is_numeric(table[key]):
            values = [values[round(i)] for i in np.linspace(0, len(values) - 1, 6)]
        legend |= {labels.level(str(key), value): looks[value] for value in values}
    if chart.color and table[chart.color].isna().any():
        legend[labels.level(chart.color, None)] = {"color": "0.5"}
    hidden = {"points": "linestyle", "steps": "marker", "series": "marker"}.get(chart.marks)
    return {
        text: {"color": "0.2"} | look | ({hidden: ""} if hidden else {})
        for text, look in legend.items()
    }


def _parts(table: pd.DataFrame, keys: Sequence[str]) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each panel's title and rows. A row to which a key does not apply is in all its panels."""
    keys = [key for key in keys if table[key].notna().any()]
    for values in itertools.product(*(_levels(table, key) for key in keys)):
        rows = table
        for key, value in zip(keys, values, strict=True):
            rows = rows[rows[key].isna() | (rows[key] == value)]
        if len(rows):
            yield ", ".join(map(labels.level, keys, values)), rows


def _set_scales(panel: "Axes", chart: Chart, rows: pd.DataFrame, x: str, y: str) -> None:
    from matplotlib import ticker

    for name, axis, set_scale in (
        (x, panel.xaxis, panel.set_xscale),
        (y, panel.yaxis, panel.set_yscale),
    ):
        values = rows[name][np.isfinite(rows[name])]
        if name in chart.log and (values > 0).any():
            least = values[values > 0].min()
            set_scale("log") if (values > 0).all() else set_scale("symlog", linthresh=least)
            if (values > 0).all() and values.max() < 200 * least:
                axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")
        elif values.nunique() > 1 and (values % 1 == 0).all():
            axis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def _fill(
    panel: "Axes",
    table: pd.DataFrame,
    rows: pd.DataFrame,
    chart: Chart,
    view: tuple[str, str],
    extra: Extra | None,
) -> Look | None:
    """Draw some of a table's rows. Returns the look of the optimum, if that is shown."""
    (x, y), (colors, styles) = view, _looks(table, chart)
    names = [] if _is_numeric(table[x]) and x != "type" else _levels(table, x)
    series = list(groups(rows, list(dict.fromkeys(filter(None, (chart.color, chart.style))))))
    for index, (_, own) in enumerate(series):
        first = own.iloc[0]
        look = {"color": "0.5" if chart.color else _COLORS[0], "marker": "o", "linestyle": "-"}
        look |= colors.get(first.get(chart.color), {}) | styles.get(first.get(chart.style), {})
        if names:
            # Names have no order, so their points stand side by side without a line.
            shift = 0.6 * ((index + 0.5) / len(series) - 0.5)
            own = own.assign(
                **{x: own[x].map(names.index, na_action="ignore").astype(float) + shift}
            )
        draw_series(
            panel, chart._replace(rest=[*chart.rest, x]) if names else chart, own, x, y, look
        )
        if extra:
            extra(panel, own, look)
    if names:
        texts = [textwrap.fill(labels.level(x, name).rpartition(" = ")[2], 14) for name in names]
        panel.set_xticks(
            range(len(names)), texts, rotation=90 * (len(names) > 3 and len("".join(texts)) > 20)
        )
        panel.set_xlim(-0.5, len(names) - 0.5)
    else:
        _set_scales(panel, chart, rows, x, y)
    panel.set(xlabel=labels.axis(x), ylabel=labels.axis(y))
    return mark_optimum(panel, rows, x) if y == "utility" and "optimum" in rows else None


def _heading(table: pd.DataFrame, chart: Chart) -> str:
    """The title, and whatever the legend cannot say."""
    remarks = [chart.title] if chart.title else []
    if chart.rest:
        remarks.append(f"A line for each setting of {', '.join(map(labels.short, chart.rest))}")
    names = [name for x, y in chart.views for name in (y, x)[: 1 + (chart.marks == "frontier")]]
    if blank := (~np.isfinite(table[names].select_dtypes("number"))).any(axis=1).sum():
        missing = f"{blank} of {len(table)} points have no finite value"
        remarks.append("No curve where nothing was served" if chart.marks == "steps" else missing)
    return ". ".join(remarks)


def _share_limits(panels: Sequence["Axes"], views: int) -> None:
    """Give the panels of each view one range of y, so that their heights can be compared."""
    for same in (panels[first::views] for first in range(views)):
        low, high = zip(*(panel.get_ylim() for panel in same), strict=True)
        for panel in same:
            panel.set_ylim(min(low), max(high))


def _legend_columns(texts: list[str], width: float) -> int:
    """As few rows as fit across, evenly filled."""

    def needed(columns: int) -> float:
        lengths = np.array_split([len(text) for text in texts], columns)
        return sum(0.5 + _LETTER * column.max() for column in lengths)

    most = max((n for n in range(2, len(texts) + 1) if needed(n) <= width), default=1)
    return math.ceil(len(texts) / math.ceil(len(texts) / most))


def draw(
    table: pd.DataFrame,
    chart: Chart,
    paths: Sequence[Path],
    extra: Extra | None = None,
    dpi: int = 300,
) -> "Figure":
    """Draw every row, and save the picture under each path in the format of its suffix."""
    from matplotlib.layout_engine import ConstrainedLayoutEngine
    from matplotlib.lines import Line2D

    views = [(*part, view) for part in _parts(table, chart.panels) for view in chart.views]
    width = chart.width or (COLUMN if len(views) <= 2 else PAGE)
    across = (
        len(chart.views) if chart.panels and len(chart.views) > 1 else 2 if len(views) == 4 else 3
    )
    columns = max(1, min(across, int(width / _NARROWEST)))
    legend = _legend(table, chart)
    per_row = _legend_columns([*legend, "optimum"], width)
    heading = textwrap.wrap(_heading(table, chart), int(width / _LETTER))
    margin = _LINE * (len(heading) + len(legend) // per_row + 1)
    with new_figure(len(views), columns, width, margin) as (figure, panels):
        for panel, (title, rows, view) in zip(panels, views, strict=True):
            if optimum := _fill(panel, table, rows, chart, view, extra):
                legend["optimum"] = optimum
            panel.set_title(textwrap.fill(title, int(width / columns / _LETTER)))
        if not any(map(is_world, chart.panels)):
            _share_limits(panels, len(chart.views))
        if heading:
            figure.suptitle("\n".join(heading))
        if legend:
            lines = [Line2D([], [], **look) for look in legend.values()]
            figure.legend(
                lines, list(legend), loc="outside lower center", ncols=per_row, columnspacing=1.2
            )
        # Laid out once. Saving would otherwise draw everything twice for each file.
        ConstrainedLayoutEngine().execute(figure)
        figure.set_layout_engine(None)
        for path in paths:
            with atomic(path) as scratch:
                figure.savefig(scratch, dpi=dpi)
    return figure
