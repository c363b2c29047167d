"""Choosing points of a summary by their keys."""

from collections.abc import Mapping, Sequence

import pandas as pd

from todg_jax._checks import one_of
from todg_jax.config.keys import from_python, label, listed

Axes = Mapping[str, Sequence[str]]
"""The keys that each policy is swept over."""


def show(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def describe_point(labels: Mapping[str, object], axes: Axes) -> str:
    """A point in words: its policy, and its value of each key that the policy is swept over."""
    policy = str(labels["policy"])
    return ", ".join([policy, *(f"{key} {show(labels[key])}" for key in axes[policy])])


def key_columns(summary: pd.DataFrame) -> list[str]:
    """The columns that say which point a row is."""
    return list(summary.columns[: summary.columns.get_loc("utility")])


def swept_keys(axes: Axes) -> list[str]:
    return list(dict.fromkeys(key for keys in axes.values() for key in keys))


def is_world(key: str) -> bool:
    """Whether a key changes what the policies face, so that their results cannot be ranked."""
    return key.partition(".")[0] in ("scenario", "slots", "warmup")


def matches(table: pd.DataFrame, key: str, wanted: object, keys: Sequence[str]) -> pd.Series:
    """The rows in which one of `keys` has the wanted value, or one of a list of them."""
    column = table[one_of("key", key, keys)]
    text = column.dtype.kind not in "iuf"
    values = [show(label(v)) if text else label(v) for v in listed(from_python(wanted))]
    present = [show(value) if text else value for value in column.dropna().unique()]
    for value in values:
        if value not in present:
            some = ", ".join(map(show, present[:12])) or "no values"
            raise ValueError(f"no point has {key}={show(value)}; it has {some}")
    return (column.map(show) if text else column).isin(values)
