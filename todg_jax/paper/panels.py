"""From a figure's table to its picture."""

import functools
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes

from todg_jax.paper.figure import Figure, varying
from todg_jax.paper.measuring import BOUND, KINDS
from todg_jax.plots import picture
from todg_jax.plots.chart import Chart, arranged, as_swept
from todg_jax.plots.marks import Look
from todg_jax.plots.selection import swept_keys
from todg_jax.sweeps.grid import Grid

_DOTS_PER_INCH = 200


def _annotate(figure: Figure, panel: Axes, rows: pd.DataFrame, look: Look) -> None:
    """Add a series' quoted point, or the buffer that its queues must keep to."""
    first = rows.iloc[0]
    quoted = figure.quoted.get(first["policy"])
    if quoted:
        panel.plot(*quoted, "*", markersize=11, color=look["color"], mec="black", mew=0.6, zorder=3)
        panel.annotate("quoted", quoted, xytext=(6, 2), textcoords="offset points")
    if figure.kind == "backlog" and pd.notna(first.get("buffer")):
        panel.axhline(first["buffer"], color=look["color"], linestyle=":")


def draw(figure: Figure, grids: Sequence[Grid], table: pd.DataFrame, paths: Sequence[Path]) -> None:
    """Save one figure under each path."""
    roles = [*figure.lines, *figure.panels]
    axes = {}
    for policy in (name for grid in grids for name in grid.axes):
        # The best value of a tuned key changes along a line, and must not split it.
        keys = [*varying(grids, policy), *roles]
        axes[policy] = [key for key in keys if key != figure.best.get(policy)]
    if figure.bounds:
        axes[BOUND] = roles
    # Colours follow the first key under `lines` and dashes the second, if there are so many.
    color, style, *_ = [*figure.lines, None, None]
    chart = Chart(
        [(figure.x, y) for y in figure.y],
        grids[0].catalogue,
        KINDS[figure.kind].marks,
        color=color,
        style=style,
        panels=figure.panels,
        log=figure.log,
        title=figure.title,
        width=figure.width,
    )
    table = as_swept(table, axes, figure.x)
    chart = arranged(chart, table, ["policy", *swept_keys(axes)])
    picture.draw(table, chart, paths, functools.partial(_annotate, figure), dpi=_DOTS_PER_INCH)
