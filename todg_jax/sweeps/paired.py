"""Differences between points, seed by seed.

Runs of one seed meet the same arrivals, channels and service rates. Their difference is free of
that shared luck, so its interval is narrower than the two points' own.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from todg_jax._checks import one_of
from todg_jax.analysis.statistics import half_width, mean
from todg_jax.plots.selection import Axes, describe_point, key_columns, matches
from todg_jax.sweeps.columns import Columns, counted

MEASURES = ("utility", "delay_mean", "delay_max", "delay_p99", "drop_rate", "fairness")


def _pairs(
    summary: pd.DataFrame, axes: Axes, baseline: Mapping[str, object]
) -> Iterator[tuple[int, int]]:
    """Each point outside the baseline, with the best in it that agrees on the keys both sweep."""
    keys = key_columns(summary)
    chosen = np.all([matches(summary, key, value, keys) for key, value in baseline.items()], 0)
    if summary[chosen].empty or ("policy" in baseline and summary["policy"][chosen].nunique() > 1):
        raise ValueError(f"the baseline {dict(baseline)} must match some points of one policy")
    ranked = summary.loc[chosen, [*keys, "utility"]].sort_values("utility", kind="stable")
    for policy, rows in summary.loc[~chosen, keys].groupby("policy", sort=False):
        rival = ranked["policy"].iloc[0] if "policy" in baseline else policy
        shared = [key for key in axes[policy] if key in axes[rival] and key not in baseline]
        best = {tuple(own): i for i, *own in ranked[ranked["policy"] == rival][shared].itertuples()}
        yield from ((i, best[(*own,)]) for i, *own in rows[shared].itertuples() if (*own,) in best)


def differences(
    runs: Columns,
    summary: pd.DataFrame,
    axes: Axes,
    baseline: Mapping[str, object],
    measures: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Each point less its baseline. The index is the point's row in the summary."""
    pairs = np.array(sorted(_pairs(summary, axes, baseline)), int).reshape(-1, 2)
    if not len(pairs):
        raise ValueError(f"no other point can be compared with {dict(baseline)}")
    own, other = pairs.T
    against = [
        describe_point(row, axes)
        for row in summary[key_columns(summary)].iloc[other].to_dict("records")
    ]
    columns: Columns = {}
    for name in measures or [name for name in MEASURES if name in runs]:
        where = counted(one_of("measure", name, runs), runs)
        with np.errstate(invalid="ignore"):
            change, where = runs[name][own] - runs[name][other], where[own] & where[other]
        columns |= {name: mean(change, where), f"{name}_ci": half_width(change, where)}
    return summary[key_columns(summary)].iloc[own].assign(against=against, **columns)
