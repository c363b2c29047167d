"""The plots that every sweep draws."""

import re
from pathlib import Path

import pandas as pd

from todg_jax._plotting import PAGE
from todg_jax.core.model import model_for_keys
from todg_jax.plots.chart import Chart, arranged, as_swept
from todg_jax.plots.picture import draw
from todg_jax.plots.selection import Axes, swept_keys

_WIDE_RANGE = 20


def plot_names(axes: Axes) -> dict[str, str]:
    """The file for each swept key."""
    keys = swept_keys(axes)
    keys += ["policy"] if len(axes) > 1 or not keys else []
    return {key: re.sub(r"[^\w.]", "_", key) + ".png" for key in keys}


def wide_ranges(summary: pd.DataFrame, names: list[str]) -> list[str]:
    """The columns that a linear axis would crowd into its corner."""
    return [name for name in names if summary[name].max() > _WIDE_RANGE * summary[name].min() > 0]


def draw_overview(summary: pd.DataFrame, axes: Axes, key: str, path: Path) -> None:
    """Utility and delay against one key, or for `policy` against each other."""
    if key == "policy":
        delays = ["delay_mean", "delay_worst"]
        title = "Every setting, and a line through each policy's best. Up and to the left is better"
        views = [(delay, "utility") for delay in delays]
        chart = Chart(
            views,
            model_for_keys({}).catalogue,
            "frontier",
            log=wide_ranges(summary, delays),
            title=title,
        )
    else:
        shares = ["utility_share"] * (summary["optimum"].nunique() > 1)
        views = [(key, y) for y in ("utility", *shares, "delay_mean", "delay_max")]
        chart = Chart(
            views, model_for_keys({}).catalogue, title="Means over seeds, with 95% intervals"
        )
    table = as_swept(summary, axes, key)
    chart = arranged(chart._replace(width=PAGE), table, ["policy", *swept_keys(axes)])
    draw(table, chart, [path], dpi=170)
