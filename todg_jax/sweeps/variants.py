"""The fields in which the policies of a sweep differ, which label its points as swept keys do."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from todg_jax.config import plugins
from todg_jax.config.keys import Config, label
from todg_jax.core.model import Model

_MOST_NUMBERS = 6
"""A field with more numbers, such as trained weights, does not fit in a cell."""


def fits_in_a_cell(value: Any) -> bool:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(value)) <= _MOST_NUMBERS


def differing(policies: Sequence[Config], model: Model) -> dict[str, str]:
    """Find the fields for which some policies state different values, each by its column."""
    stated: dict[str, list[Any]] = {}
    for keys in policies:
        for name in plugins.fields_of(plugins.policy_class(keys, model)):
            if name in keys:
                stated.setdefault(name, []).append(keys[name])
    columns = {}
    for name, values in stated.items():
        if all(map(fits_in_a_cell, values)) and len(set(map(label, values))) > 1:
            column = name if name in model.reporting.parameters else f"policy.{name}"
            columns[column] = name
    return columns


def axes_within(
    name: str, variants: Sequence[Config], swept: Mapping[str, Any], model: Model
) -> list[str]:
    """List the columns that tell apart the policies of one name, which make one curve."""
    if len(variants) == 1:
        return []
    kinds = {plugins.policy_class(keys, model) for keys in variants}
    fields = differing(variants, model)
    # A field that the sweep sets is the same in all of them.
    fields = {key: field for key, field in fields.items() if f"policy.{field}" not in swept}
    settings = {tuple(label(keys.get(field)) for field in fields.values()) for keys in variants}
    same_keys = all(keys.keys() == variants[0].keys() for keys in variants)
    if len(kinds) > 1 or len(settings) < len(variants) or not same_keys:
        raise ValueError(
            f"policy lists {name!r} {len(variants)} times; give them distinct names. Policies can "
            "share a name only if they are of one class, and differ in numbers or names that they "
            "all state and that the sweep does not set"
        )
    return list(fields)
