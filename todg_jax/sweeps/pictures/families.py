"""Joining policy objects of one class, which a sweep has numbered, into one curve."""

import pandas as pd

from todg_jax.config.keys import Config, listed
from todg_jax.plots.selection import Axes


def _families(config: Config) -> dict[str, list[str]]:
    """List the names such as Patient_1 and Patient_2 under the name of their class."""
    families: dict[str, list[str]] = {}
    for keys in listed(config["policy"]):
        kind, _, number = str(keys["name"]).rpartition("_")
        if number.isdigit() and kind == str(keys["_target_"]).rpartition(".")[2]:
            families.setdefault(kind, []).append(keys["name"])
    return families


def numbered(config: Config) -> list[str]:
    """List the names that a sweep has made by numbering."""
    return [name for names in _families(config).values() for name in names]


def joined(
    table: pd.DataFrame, axes: Axes, config: Config, keys: list[str], x: str
) -> tuple[pd.DataFrame, Axes]:
    """Treat numbered objects as one policy that is swept over the `keys` in which they differ.

    They stay apart if those keys do not tell them all apart, or if `x` is some other key.
    """
    axes = dict(axes)
    for kind, names in _families(config).items():
        members = table["policy"].isin(names)
        swept = list(axes[names[0]])
        differing = [key for key in keys if table.loc[members, key].nunique() > 1]
        fields = [key for key in differing if key not in ("policy", *swept)]
        if kind in axes or not fields or (x in keys and x not in fields):
            continue
        if not table.loc[members, swept + fields].duplicated().any():
            table = table.assign(policy=table["policy"].mask(members, kind))
            axes = {name: axes[name] for name in axes if name not in names}
            axes[kind] = swept + fields
    return table, axes
