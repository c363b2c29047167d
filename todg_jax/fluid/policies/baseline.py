"""What the paper's two baselines share: random channels and the least loaded server."""

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import larger, row
from todg_jax._types import IndexPerDevice, PerDevice, Whole
from todg_jax.fluid.policies.base import Observation

_LEAST_UNIT = 1e-30
"""A network in which nothing moves has this unit, so that we can divide by it."""


def _ranks(seen: Observation, values: Array) -> Array:
    """Rank items from the greatest, the first ahead on ties. A kernel cannot hold a sort."""
    index = jnp.arange(len(values), dtype=jnp.int32)

    def is_ahead(i: Whole) -> Array:
        value = row(values, i)
        return ((value > values) | ((value == values) & (i < index))).astype(jnp.int32)

    return seen.network.loops.total(len(values), is_ahead)


def random_channels(seen: Observation, priority: PerDevice) -> IndexPerDevice:
    """Deal the channels at random to the devices of highest priority. -inf gets none."""
    channels = seen.network.channels
    real = seen.network.extent.channels
    # Channels that only pad the arrays go to the end of the shuffle.
    lots = jnp.where(jnp.arange(channels) < real, seen.uniform((channels,)), -1)
    place = _ranks(seen, priority)
    shuffled = _ranks(seen, lots)
    return jnp.where((place < real) & (priority > -jnp.inf), shuffled[place], -1)


def least_loaded(seen: Observation, server: Whole) -> PerDevice:
    """Return a weight that is greatest at the reachable server with the least backlog."""
    unit = larger(seen.network.unit, _LEAST_UNIT)
    return jnp.where(seen.reachable[server], unit / (unit + seen.backlog_at(server)), 0)
