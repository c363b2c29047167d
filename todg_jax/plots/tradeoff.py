"""One measure against another, with a line through each policy's settings."""

from collections.abc import Collection

import pandas as pd

from todg_jax.plots.selection import Axes, is_numeric, is_world, swept_keys

ALONG = "_along_"
"""The column that orders the points of a line."""


def _ordered_keys(rows: pd.DataFrame, keys: Collection[str]) -> list[str]:
    """List the keys that take several numbers in some rows, starting from that with the most."""
    ordered = [key for key in keys if is_numeric(rows[key]) and rows[key].nunique() > 1]
    return sorted(ordered, key=lambda key: -rows[key].nunique())


def strung(
    table: pd.DataFrame, axes: Axes, roles: Collection[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Move one swept key of each policy into the column `ALONG`, and list those keys.

    Its own cells are left empty, so that it takes no colour, line style or panel. The keys in
    `roles` have one of those already.
    """
    free = [key for key in _ordered_keys(table, swept_keys(axes)) if key not in roles]
    # Lines cross from one world to another only if no policy has settings of its own.
    free = [key for key in free if not is_world(key)] or free
    parts = []
    moved = []
    for policy, rows in table.groupby("policy", sort=False):
        keys = _ordered_keys(rows, [key for key in axes[str(policy)] if key in free])
        if keys:
            parts.append(rows.assign(**{ALONG: rows[keys[0]], keys[0]: float("nan")}))
            moved.append(keys[0])
        else:
            parts.append(rows.assign(**{ALONG: 0.0}))
    return pd.concat(parts), list(dict.fromkeys(moved))
