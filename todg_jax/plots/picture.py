"""From a table and a chart to a file."""

import functools
import io
import itertools
import textwrap
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from todg_jax._plotting import COLUMN, PAGE, new_figure
from todg_jax.files.atomic import atomic
from todg_jax.plots import labels
from todg_jax.plots.chart import Chart
from todg_jax.plots.looks import LETTER_INCHES, Look, Looks, colors_taken, legend_columns, levels
from todg_jax.plots.marks import draw_series, groups, mark_optimum
from todg_jax.plots.selection import is_numeric, is_world

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

SUFFIXES = (".pdf", ".svg", ".png")
Extra = Callable[["Axes", pd.DataFrame, Look], None]
"""A function that adds to a series once it has been drawn."""
_Content = tuple[str, pd.DataFrame, tuple[str, str]]
"""A panel's title, its rows, and the columns along x and y."""
_TRUE_TYPE: Any = {"pdf.fonttype": 42}
"""Journals refuse a PDF's default fonts."""
_PRINT_DPI = 300
_SCREEN_DPI = 150
_LINE_INCHES = 0.17
_NARROWEST = 1.78
"""The inches for a panel: one fits in a column, and four on a page."""
_SHORT_LOG_AXIS = 200
"""An axis that spans a smaller factor has too few powers of ten, and gets ticks at 2 and 5 too."""
_SPREAD = 0.6
"""The share of the room between two names over which their series stand side by side."""
_NAME_LETTERS = 14
"""The width at which a name under an axis is wrapped."""


def _parts(table: pd.DataFrame, chart: Chart) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield each panel's title and rows. A row to which a key does not apply is in all panels."""
    keys = [key for key in chart.panels if table[key].notna().any()]
    for values in itertools.product(*(levels(table, key) for key in keys)):
        rows = table
        title = []
        for key, value in zip(keys, values, strict=True):
            rows = rows[rows[key].isna() | (rows[key] == value)]
            title.append(labels.level(key, value, chart.catalogue, chart.labels))
        if len(rows):
            yield ", ".join(title), rows


def _set_scale(axis: "Axis", set_scale: Callable, column: pd.Series, log: bool) -> None:
    from matplotlib import ticker

    values = column[np.isfinite(column)]
    if log and (values > 0).any():
        least = values[values > 0].min()
        if (values > 0).all():
            set_scale("log")
            if values.max() < _SHORT_LOG_AXIS * least:
                axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        else:
            # A logarithm cannot show 0, so the axis is linear below the least positive value.
            set_scale("symlog", linthresh=least)
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    elif values.nunique() > 1 and (values % 1 == 0).all():
        # A count, such as that of devices, gets no ticks between whole numbers.
        axis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def _set_names(panel: "Axes", chart: Chart, x: str, names: list) -> None:
    """Write the values of a key that holds names under the axis, upright if they are many."""
    key = f"{labels.short(x, chart.catalogue, chart.labels)} = "
    texts = [labels.level(x, name, chart.catalogue, chart.labels) for name in names]
    texts = [text.removeprefix(key) for text in texts]
    texts = [textwrap.fill(text, _NAME_LETTERS) for text in texts]
    crowded = len(names) > 3 and len("".join(texts)) > 20
    panel.set_xticks(range(len(names)), texts, rotation=90 if crowded else 0, parse_math=False)
    panel.set_xlim(-0.5, len(names) - 0.5)


def _fill(
    panel: "Axes",
    table: pd.DataFrame,
    rows: pd.DataFrame,
    chart: Chart,
    view: tuple[str, str],
    extra: Extra | None,
) -> None:
    """Draw some of a table's rows into a panel."""
    x, y = view
    looks = Looks(table, chart)
    names = []
    if x == "type" or not is_numeric(table[x]):
        # Names have no order, so their points stand side by side without a line.
        names = levels(table, x)
        chart = chart._replace(rest=[*chart.rest, x])
    roles = [key for key in dict.fromkeys([chart.color, chart.style]) if key]
    every_series = [series for _, series in groups(rows, roles)]
    for index, series in enumerate(every_series):
        look = looks.of(series.iloc[0])
        if names:
            places = series[x].map(names.index, na_action="ignore").astype(float)
            shift = _SPREAD * ((index + 0.5) / len(every_series) - 0.5)
            series = series.assign(**{x: places + shift})
        draw_series(panel, chart, series, x, y, look)
        if extra:
            extra(panel, series, look)
    if names:
        _set_names(panel, chart, x, names)
    else:
        _set_scale(panel.xaxis, panel.set_xscale, rows[x], x in chart.log)
        _set_scale(panel.yaxis, panel.set_yscale, rows[y], y in chart.log)
    # A user's axes were made with other settings, and their labels must stay plain text too.
    panel.set_xlabel(labels.axis(x, chart.catalogue, chart.labels), parse_math=False)
    panel.set_ylabel(labels.axis(y, chart.catalogue, chart.labels), parse_math=False)


def _heading(table: pd.DataFrame, chart: Chart) -> str:
    """Return the title, and whatever the legend cannot say."""
    remarks = [chart.title]
    if chart.along and not chart.title:
        keys = [labels.short(key, chart.catalogue, chart.labels) for key in chart.along]
        remarks.append(f"Each line joins the values of {' or '.join(keys)}")
    if chart.rest:
        keys = [labels.short(key, chart.catalogue, chart.labels) for key in chart.rest]
        remarks.append(f"A line for each setting of {', '.join(keys)}")
    # matplotlib leaves out an infinite or missing value in silence, so those are counted here.
    measures = [y for _, y in chart.views]
    if chart.marks in ("frontier", "tradeoff"):
        measures += [x for x, _ in chart.views]
    blank = (~np.isfinite(table[measures].select_dtypes("number"))).any(axis=1).sum()
    if blank and chart.marks == "steps":
        remarks.append(f"No curve where nothing was {chart.catalogue.work}")
    elif blank:
        remarks.append(f"{blank} of {len(table)} points have no finite value")
    return ". ".join(filter(None, remarks))


def _share_limits(panels: Sequence["Axes"], views: int) -> None:
    """Give the panels of each view one range of y, so that their heights can be compared."""
    for first in range(views):
        same = panels[first::views]
        lows, highs = zip(*(panel.get_ylim() for panel in same), strict=True)
        for panel in same:
            panel.set_ylim(min(lows), max(highs))


def _columns(chart: Chart, panels: int, width: float) -> int:
    """Count the panels in a row."""
    across = 3
    if chart.panels and len(chart.views) > 1:
        # Each view then has a column of its own.
        across = len(chart.views)
    elif panels == 4:
        across = 2
    return max(1, min(across, int(width / _NARROWEST)))


def _contents(table: pd.DataFrame, chart: Chart) -> list[_Content]:
    return [(title, rows, view) for title, rows in _parts(table, chart) for view in chart.views]


def _fill_all(
    panels: Sequence["Axes"], table: pd.DataFrame, chart: Chart, extra: Extra | None = None
) -> dict[str, Look]:
    """Draw each panel's rows, and return the entries of the legend."""
    legend = Looks(table, chart).legend()
    for panel, (_, rows, (x, y)) in zip(panels, _contents(table, chart), strict=True):
        _fill(panel, table, rows, chart, (x, y), extra)
        if y == chart.catalogue.score and "optimum" in rows:
            legend |= mark_optimum(panel, rows, x, chart.scale_of_shares)
    # Different worlds can have values of quite different sizes, and keep their own ranges.
    if chart.panels and not any(map(is_world, chart.panels)):
        _share_limits(panels, len(chart.views))
    return legend


def _save(figure: "Figure", paths: Sequence[Path], dpi: int) -> None:
    for path in paths:
        with atomic(path) as scratch:
            figure.savefig(scratch, dpi=dpi)


def _as_png(figure: "Figure") -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=_SCREEN_DPI)
    return file.getvalue()


def _add_legend(panel: "Axes", legend: dict[str, Look]) -> None:
    """Add entries to a panel's own legend. As empty lines, they stay if the user redraws that."""
    handles, texts = panel.get_legend_handles_labels()
    for text, look in legend.items():
        if text not in texts:
            handles += panel.plot([], [], label=text, **look)
            texts.append(text)
    if texts:
        for entry in panel.legend(handles, texts).get_texts():
            if entry.get_text() in legend:
                entry.set_parse_math(False)


def draw_into(
    panels: Sequence["Axes"], table: pd.DataFrame, chart: Chart, paths: Sequence[Path]
) -> "Figure":
    """Draw every row into a user's axes, whose figure keeps its size and style."""
    from matplotlib import rc_context

    titles = [title for title, _, _ in _contents(table, chart)]
    if len(titles) != len(panels):
        raise ValueError(
            f"this picture has {len(titles)} panels, for each y and each value of the keys "
            f"{list(chart.panels)}, but ax has {len(panels)}; pass one axes for each, or keep "
            "fewer points with where"
        )
    # The axes may hold several pictures. So each takes new colours, names even a lone policy, and
    # adds no scale of its own.
    chart = chart._replace(
        first_color=colors_taken(panels[0]), color=chart.color or "policy", scale_of_shares=False
    )
    _add_legend(panels[0], _fill_all(panels, table, chart))
    titles[0] = "\n".join(filter(None, [_heading(table, chart), titles[0]]))
    for panel, title in zip(panels, titles, strict=True):
        if title:
            panel.set_title(title, parse_math=False, wrap=True)
    # The figure of a subfigure is the whole one.
    figure: Any = panels[0].figure.figure
    with rc_context(_TRUE_TYPE):
        _save(figure, paths, _PRINT_DPI)
    return figure


def draw(
    table: pd.DataFrame,
    chart: Chart,
    paths: Sequence[Path],
    extra: Extra | None = None,
    dpi: int = _PRINT_DPI,
) -> "Figure":
    """Draw every row, and save the picture under each path in the format of its suffix."""
    from matplotlib.layout_engine import ConstrainedLayoutEngine
    from matplotlib.lines import Line2D

    contents = _contents(table, chart)
    width = chart.width or (COLUMN if len(contents) <= 2 else PAGE)
    columns = _columns(chart, len(contents), width)
    legend = Looks(table, chart).legend()
    # The legend is sized before drawing, so it keeps room for an optimum.
    per_row = legend_columns([*legend, "optimum"], width)
    heading = textwrap.wrap(_heading(table, chart), int(width / LETTER_INCHES))
    margin = _LINE_INCHES * (len(heading) + len(legend) // per_row + 1)
    with new_figure(len(contents), columns, width, margin) as (figure, panels):
        legend = _fill_all(panels, table, chart, extra)
        for panel, (title, _, _) in zip(panels, contents, strict=True):
            panel.set_title(textwrap.fill(title, int(width / columns / LETTER_INCHES)))
        if heading:
            figure.suptitle("\n".join(heading))
        if legend:
            lines = [Line2D([], [], **look) for look in legend.values()]
            figure.legend(
                lines, list(legend), loc="outside lower center", ncols=per_row, columnspacing=1.2
            )
        # The figure is laid out once here. Saving would otherwise draw it twice for each file.
        ConstrainedLayoutEngine().execute(figure)
        figure.set_layout_engine(None)
        _save(figure, paths, dpi)
    # A notebook shows a figure that was made without pyplot only if it has this method.
    vars(figure)["_repr_png_"] = functools.partial(_as_png, figure)
    return figure
