"""The plots that every sweep draws."""

import re
from pathlib import Path

import pandas as pd

from todg_jax._plotting import PAGE
from todg_jax.core.catalogue import Catalogue
from todg_jax.plots.chart import Chart, arranged, as_swept
from todg_jax.plots.picture import draw
from todg_jax.plots.selection import Axes, swept_keys
from todg_jax.sweeps.spans import SPAN

_PROFILE = "measures"
"""The name of the plot with a panel for each measure. No swept key can be called so."""
_WIDE_RANGE = 20
_MEANS = "Means over seeds, with 95% intervals"
_FRONTIER = "Every setting, and a line through each policy's best. Up and to the left is better"


def plot_names(axes: Axes, catalogue: Catalogue) -> dict[str, str]:
    """Name the file of each plot, by the key that it is about."""
    keys = swept_keys(axes)
    if len(axes) > 1 or not keys:
        keys.append("policy")
        if catalogue.profile:
            keys.append(_PROFILE)
    return {key: re.sub(r"[^\w.]", "_", key) + ".png" for key in keys}


def wide_ranges(summary: pd.DataFrame, names: list[str]) -> list[str]:
    """List the columns that a linear axis would crowd into its corner."""
    return [name for name in names if summary[name].max() > _WIDE_RANGE * summary[name].min() > 0]


def titled(chart: Chart, summary: pd.DataFrame) -> Chart:
    """Add to a chart's title what its totals stand for, if they have been scaled."""
    shown = [name for view in chart.views for name in view]
    if SPAN not in summary or not any(map(chart.catalogue.is_total, shown)):
        return chart
    remarks = [chart.title, f"Totals are per {summary[SPAN].iloc[0]:,} slots"]
    return chart._replace(title=". ".join(filter(None, remarks)))


def _chart(summary: pd.DataFrame, key: str, catalogue: Catalogue) -> Chart:
    score = catalogue.score
    costs = [name for name in catalogue.costs if name in summary]
    if key == "policy" and costs:
        views = [(cost, score) for cost in costs]
        return Chart(views, catalogue, "frontier", log=wide_ranges(summary, costs), title=_FRONTIER)
    measures = [score]
    if key == _PROFILE:
        key = "policy"
        measures += catalogue.profile
    else:
        # With one optimum, the score's own panel has a scale of shares.
        if "optimum" in summary and summary["optimum"].nunique() > 1:
            measures.append(f"{score}_share")
        measures += catalogue.curves
    return Chart([(key, name) for name in measures if name in summary], catalogue, title=_MEANS)


def draw_overview(
    summary: pd.DataFrame, axes: Axes, key: str, path: Path, catalogue: Catalogue
) -> None:
    """Draw the plot that `plot_names` lists for a key."""
    chart = titled(_chart(summary, key, catalogue), summary)
    table = as_swept(summary, axes, key)
    chart = arranged(chart._replace(width=PAGE), table, ["policy", *swept_keys(axes)])
    draw(table, chart, [path], dpi=170)
