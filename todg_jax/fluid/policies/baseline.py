"""What the paper's two baselines share: random channels and the least loaded server."""

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import larger, row
from todg_jax._types import IndexPerDevice, PerDevice, Whole
from todg_jax.fluid.policies.base import Observation


def _ranks(seen: Observation, values: Array) -> Array:
    """Each item's place in descending order, lowest index first on ties, without a sort."""
    index = jnp.arange(len(values), dtype=jnp.int32)

    def is_ahead(i: Whole) -> Array:
        value = row(values, i)
        return ((value > values) | ((value == values) & (i < index))).astype(jnp.int32)

    return seen.network.loops.total(len(values), is_ahead)


def random_channels(seen: Observation, priority: PerDevice) -> IndexPerDevice:
    """Deal the channels at random to the devices of highest priority. -inf gets none."""
    channels, real = seen.network.channels, seen.network.extent.channels
    order = jnp.where(jnp.arange(channels) < real, seen.uniform((channels,)), -1)
    place, shuffled = _ranks(seen, priority), _ranks(seen, order)
    return jnp.where((place < real) & (priority > -jnp.inf), shuffled[place], -1)


def least_loaded(seen: Observation, server: Whole) -> PerDevice:
    """A weight that is greatest at the reachable server with the least backlog."""
    unit = larger(seen.network.unit, 1e-30)
    return jnp.where(seen.reachable[server], unit / (unit + seen.backlog_at(server)), 0)
