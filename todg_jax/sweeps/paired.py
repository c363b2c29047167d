"""Differences between points, seed by seed.

Runs of one seed meet the same arrivals, channels and service rates. Their difference is free of
that shared luck, so its interval is narrower than the two points' own.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from todg_jax._checks import one_of
from todg_jax.analysis.statistics import half_width, mean
from todg_jax.core.catalogue import Catalogue
from todg_jax.core.reporting import Columns
from todg_jax.plots.selection import Axes, describe_point, is_world, key_columns, matches
from todg_jax.sweeps.summary import counted


def _shared_keys(summary: pd.DataFrame, axes: Axes, policy: str, rival: str) -> list[str]:
    """List the keys on which a policy's point and its rival's must agree."""
    shared = [key for key in axes[policy] if key in axes[rival]]

    def settings(name: str) -> set[tuple]:
        rows = summary.loc[summary["policy"] == name, shared]
        return set(rows.astype(str).itertuples(index=False))

    if settings(policy) <= settings(rival):
        return shared
    # Policies that were listed one by one have values of their own, which need not agree.
    return list(filter(is_world, shared))


def _pairs(
    summary: pd.DataFrame, axes: Axes, baseline: Mapping[str, object], catalogue: Catalogue
) -> Iterator[tuple[int, int]]:
    """Pair each point outside the baseline with the best in it that agrees on their shared keys."""
    keys = key_columns(summary, catalogue)
    chosen = np.all([matches(summary, key, value, keys) for key, value in baseline.items()], 0)
    if summary[chosen].empty or ("policy" in baseline and summary["policy"][chosen].nunique() > 1):
        raise ValueError(f"the baseline {dict(baseline)} must match some points of one policy")
    # The best come last, so that they replace the others in the dictionary below.
    score = catalogue.score
    ascending = catalogue.quantities[score].better != "lower"
    ranked = summary.loc[chosen, [*keys, score]]
    ranked = ranked.sort_values(score, ascending=ascending, kind="stable")
    for policy, rows in summary.loc[~chosen, keys].groupby("policy", sort=False):
        # A baseline such as epsilon=5 is sought within each policy.
        rival = policy
        if "policy" in baseline:
            rival = ranked["policy"].iloc[0]
        shared = [key for key in _shared_keys(summary, axes, policy, rival) if key not in baseline]
        rivals = ranked.loc[ranked["policy"] == rival, shared]
        best = {tuple(setting): row for row, *setting in rivals.itertuples()}
        for row, *setting in rows[shared].itertuples():
            if tuple(setting) in best:
                yield row, best[tuple(setting)]


def differences(
    runs: Columns,
    summary: pd.DataFrame,
    axes: Axes,
    catalogue: Catalogue,
    baseline: Mapping[str, object] | None = None,
    measures: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Subtract from each point its baseline, which by default is the first policy.

    The index is the point's row in the summary.
    """
    baseline = baseline or {"policy": next(iter(axes))}
    pairs = sorted(_pairs(summary, axes, baseline, catalogue))
    if not pairs:
        raise ValueError(f"no other point can be compared with {dict(baseline)}")
    points, rivals = np.array(pairs).T
    labels = summary[key_columns(summary, catalogue)]
    against = [describe_point(row, axes) for row in labels.iloc[rivals].to_dict("records")]
    columns: Columns = {}
    for name in measures or [name for name in catalogue.paired if name in runs]:
        has_value = counted(one_of("measure", name, runs), runs, catalogue)
        both = has_value[points] & has_value[rivals]
        # Two infinite values, such as the bounds of policies without one, have no difference.
        with np.errstate(invalid="ignore"):
            change = runs[name][points] - runs[name][rivals]
        columns[name] = mean(change, both)
        columns[f"{name}_ci"] = half_width(change, both)
    return labels.iloc[points].assign(against=against, **columns)
