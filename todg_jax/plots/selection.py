"""Choosing points of a summary by their keys."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from todg_jax._checks import one_of
from todg_jax.config.keys import from_python, label, listed
from todg_jax.core.catalogue import Catalogue

if TYPE_CHECKING:
    import pandas as pd

Axes = Mapping[str, Sequence[str]]
"""The keys that each policy is swept over."""
MOST_NAMED = 12
"""A message or a legend lists no more than so many values."""


def show(value: object) -> str:
    """Write a key's value as briefly as a user would."""
    if isinstance(value, float):
        return f"{value:g}"
    return str(value)


def is_numeric(column: "pd.Series") -> bool:
    return column.dtype.kind in "iuf"


def describe_point(labels: Mapping[str, object], axes: Axes) -> str:
    """Name a point by its policy, and by its value of each key that the policy is swept over."""
    policy = str(labels["policy"])
    return ", ".join([policy, *(f"{key} {show(labels[key])}" for key in axes[policy])])


def key_columns(summary: "pd.DataFrame", catalogue: Catalogue) -> list[str]:
    """List the columns that say which point a row is. They come before the score."""
    return list(summary.columns[: summary.columns.get_loc(catalogue.score)])


def swept_keys(axes: Axes) -> list[str]:
    """List the keys that any policy is swept over."""
    return list(dict.fromkeys(key for keys in axes.values() for key in keys))


def is_world(key: str) -> bool:
    """Tell whether a key changes what the policies face, so that they cannot be ranked over it."""
    return key.partition(".")[0] in ("scenario", "slots", "warmup")


def column_named(what: str, name: object, columns: Iterable[str]) -> str:
    """Require one of some columns. The nearest to `devices` is `scenario.devices`."""
    columns = list(columns)
    for prefixed in f"scenario.{name}", f"policy.{name}":
        if name not in columns and prefixed in columns:
            raise ValueError(f"unknown {what} {name!r}; did you mean {prefixed!r}?")
    return one_of(what, name, columns)


def matches(table: "pd.DataFrame", key: str, wanted: object, keys: Sequence[str]) -> "pd.Series":
    """Mark the rows in which one of `keys` has the wanted value, or one of a list of them."""
    column = table[column_named("key", key, keys)]
    values = [label(value) for value in listed(from_python(wanted))]
    if not is_numeric(column):
        # A column that mixes numbers and text, such as 10 and "auto", is compared as text.
        column = column.map(show, na_action="ignore")
        values = [show(value) for value in values]
    present = list(column.dropna().unique())
    for value in values:
        if value not in present:
            some = ", ".join(map(show, present[:MOST_NAMED])) or "no values"
            raise ValueError(f"no point has {key}={show(value)}; it has {some}")
    return column.isin(values)


def checked_where(where: object) -> Mapping[str, object]:
    if where is None:
        return {}
    if not isinstance(where, Mapping):
        raise ValueError(f"where must map keys to values, got {where!r:.60}")
    return where


def chosen_rows(
    summary: "pd.DataFrame", where: object, axes: Axes, catalogue: Catalogue
) -> "pd.DataFrame":
    """Keep the points that `where` chooses. A policy that is not swept over a key stays."""
    keys = key_columns(summary, catalogue)
    rows = summary
    for key, value in checked_where(where).items():
        owners = [policy for policy in axes if key in axes[policy]] or list(axes)
        kept = matches(summary, key, value, keys) | ~summary["policy"].isin(owners)
        rows = rows[kept[rows.index]]
    if rows.empty:
        raise ValueError(
            f"no point has all of where={where!r:.100}; give fewer keys or more values"
        )
    return rows
