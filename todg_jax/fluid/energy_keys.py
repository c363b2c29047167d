"""The keys `local`, `transmit_power` and `power_budget` of a scenario."""

import functools
import warnings

import jax
import numpy as np

from todg_jax._types import Numbers, Tree
from todg_jax.fluid.scenario import WATTS
from todg_jax.specs.section import Section, Sizes
from todg_jax.world.power import NO_PROCESSOR, Processor, in_unit


def _processor(keys: object, sizes: Sizes) -> Processor:
    """Read the processors from one mapping, or from a list of mappings by type or by device."""
    if not isinstance(keys, list) or not keys:
        return Processor.of(keys, sizes.spread)
    choice = sizes.entries("local", len(keys))
    # A null in the list stands for devices without a processor.
    each = [NO_PROCESSOR if item is None else Processor.of(item, sizes.spread) for item in keys]

    def chosen(*values: Numbers) -> Numbers:
        # An entry may itself hold a value for each device, of which a device takes its own.
        if not any(map(np.ndim, values)):
            return np.array(values)[choice]
        return np.stack(np.broadcast_arrays(*values))[choice, np.arange(len(choice))]

    return jax.tree.map(chosen, *each)


def energy_keys(top: Section, sizes: Sizes) -> dict[str, Tree]:
    """Return the keys about energy that a scenario gives, as fields of a `Scenario`."""
    fields: dict[str, Tree] = {}
    for key in WATTS:
        if key in top:
            fields[key] = in_unit(key, top.required(key), functools.partial(sizes.spread, key))
    if "local" in top:
        fields["local"] = _processor(top.required("local"), sizes)
    if list(fields) == ["power_budget"]:
        warnings.warn("power_budget limits nothing without local or transmit_power", stacklevel=2)
    return fields
