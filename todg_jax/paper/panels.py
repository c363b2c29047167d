"""From a figure's table to its picture."""

import functools
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes

from todg_jax.config.keys import listed
from todg_jax.paper.measuring import BOUND, KINDS, Figure, varying
from todg_jax.plots import picture
from todg_jax.plots.chart import Chart, arranged, as_swept
from todg_jax.plots.marks import Look
from todg_jax.plots.selection import swept_keys
from todg_jax.sweeps.grid import Grid


def _annotate(figure: Figure, panel: Axes, rows: pd.DataFrame, look: Look) -> None:
    """Add a series' quoted point, or the buffer that its queues must keep to."""
    first = rows.iloc[0]
    if quoted := figure["quoted"].get(first["policy"]):
        panel.plot(*quoted, "*", markersize=11, color=look["color"], mec="black", mew=0.6, zorder=3)
        panel.annotate("quoted", quoted, xytext=(6, 2), textcoords="offset points")
    if figure["kind"] == "backlog" and pd.notna(first.get("buffer")):
        panel.axhline(first["buffer"], color=look["color"], linestyle=":")


def draw(
    figure: Figure, sweeps: Sequence[Grid], table: pd.DataFrame, paths: Sequence[Path]
) -> None:
    """Save one figure under each path."""
    x, lines, panels = figure["x"], figure["lines"], listed(figure["panels"] or [])
    axes = {
        policy: [
            key
            for key in (*varying(sweeps, policy), *lines, *panels)
            if key != figure["best"].get(policy)
        ]
        for grid in sweeps
        for policy in grid.axes
    } | ({BOUND: [*lines, *panels]} if figure["bounds"] else {})
    chart = Chart(
        [(x, y) for y in figure["y"]],
        sweeps[0].catalogue,
        KINDS[figure["kind"]].marks,
        color=lines[0] if lines else None,
        style=lines[1] if len(lines) > 1 else None,
        panels=panels,
        log=figure["log"],
        title=str(figure["title"]),
        width=figure["width"],
    )
    table = as_swept(table, axes, x)
    chart = arranged(chart, table, ["policy", *swept_keys(axes)])
    picture.draw(table, chart, paths, functools.partial(_annotate, figure), dpi=200)
