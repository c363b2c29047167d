"""What a sweep prints."""

import sys
import textwrap

import numpy as np
import pandas as pd

from todg_jax.plots.selection import key_columns, show

_PRINTED_ROWS = 60
_SETTLED = 0.01
"""The most that the mean delay of a settled point drifts."""
_LEGEND = """
Means over seeds, +- half of their 95% interval. Delays are in slots.
  utility        the worth of the data that was served; higher is better
  paper_utility  the paper's objective, which also counts data that is still queued
  delay_mean     the mean delay of served data
  of optimum     utility as a share of the most that any policy could reach
  delay_worst    the longest delay in any run
  delay_bound    the longest that the policy guarantees; inf if it gives no guarantee"""
_ENERGY = """
  local          the share of served data that devices computed themselves
  power_max      the mean watts of the device that drew most; not every policy keeps a budget"""
_PAIRED = "\n  paired         utility less that of {}, seed by seed; paired.csv names the setting"


def note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr)


def _with_interval(table: pd.DataFrame, name: str, form: str) -> pd.Series:
    texts = [
        f"{mean:{form}}" * (mean == mean) + f" +-{width:{form.lstrip('+')}}" * (width == width)
        for mean, width in zip(table[name], table[f"{name}_ci"], strict=True)
    ]
    return pd.Series(texts, table.index)


def _table(summary: pd.DataFrame, paired: pd.DataFrame | None) -> str:
    table = summary[key_columns(summary)].astype(object).map(show, na_action="ignore")
    table["utility"] = _with_interval(summary, "utility", ".3f")
    if paired is not None:
        table["paired"] = _with_interval(paired, "utility", "+.3f")
    table["paper_utility"] = _with_interval(summary, "paper_utility", ".3f")
    table["delay_mean"] = _with_interval(summary, "delay_mean", ".1f")
    table["of optimum"] = summary["utility_share"].map("{:.1%}".format, na_action="ignore")
    for name in "delay_worst", "delay_bound":
        table[name] = summary[name].map("{:.0f}".format, na_action="ignore")
    if energy := "power_max" in summary:
        table["local"] = summary["local_share"].map("{:.0%}".format)
        table["power_max"] = summary["power_max"].map("{:.3g}".format)
    legend = (
        _LEGEND
        + _ENERGY * energy
        + _PAIRED.format(summary["policy"].iloc[0]) * (paired is not None)
    )
    return f"{table.to_string(index=False, na_rep='')}\n{legend}"


def _some(flagged: pd.Series) -> str:
    (rows,) = np.nonzero(flagged)
    numbers = ", ".join(str(row + 1) for row in rows[:12]) + ", ..." * (len(rows) > 12)
    return f"{len(rows)} of {len(flagged)} points (rows {numbers})"


def _cautions(summary: pd.DataFrame) -> list[str]:
    """Runs that have no delay, and mean delays that differ between a run and its second half."""
    found = []
    if "idle_runs" in summary and summary["idle_runs"].any():
        found.append(
            f"Idle: at {_some(summary['idle_runs'])} some runs served nothing. They have no "
            "delay, so the delays are those of the other runs."
        )
    if "delay_drift" in summary:
        drift, noise = summary["delay_drift"].abs(), summary["delay_drift_ci"].fillna(5 * _SETTLED)
        if (drifting := drift > np.maximum(noise, _SETTLED)).any():
            found.append(
                f"Not settled: {_some(drifting)}. Their mean delay in the second half of a run is "
                f"up to {drift[drifting].max():.0%} from that of the whole run. Use warmup=auto, "
                "or more slots."
            )
    return found


def describe(summary: pd.DataFrame, paired: pd.DataFrame | None) -> str:
    """The summary for a terminal, with the meaning of its columns."""
    parts = [_table(summary.head(_PRINTED_ROWS), paired)]
    if len(summary) > _PRINTED_ROWS:
        parts.append(f"These are the first {_PRINTED_ROWS} of {len(summary):,} points.")
    return "\n\n".join(parts + [textwrap.fill(text, 100) for text in _cautions(summary)])
