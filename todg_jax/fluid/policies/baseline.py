"""What the paper's two baselines share: random channels and the least loaded server."""

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import larger, row, select
from todg_jax._types import FlagPerDevice, IndexPerDevice, PerDevice, Whole
from todg_jax.fluid.policies.base import Observation
from todg_jax.world.seats import Server, number_of, server_in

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
    if seen.network.stations:
        return _at_stations(seen, priority)
    channels = seen.network.channels
    real = seen.network.extent.channels
    # Channels that only pad the arrays go to the end of the shuffle.
    lots = jnp.where(jnp.arange(channels) < real, seen.uniform((channels,)), -1)
    place = _ranks(seen, priority)
    shuffled = _ranks(seen, lots)
    return jnp.where((place < real) & (priority > -jnp.inf), shuffled[place], -1)


def _at_stations(seen: Observation, priority: PerDevice) -> IndexPerDevice:
    """Deal each station's channels to the devices of highest priority that choose it."""
    network = seen.network
    server = _least_loaded_server(seen)
    precedence = network.devices - jnp.arange(network.devices, dtype=float)

    def is_greatest(values: PerDevice, among: FlagPerDevice) -> FlagPerDevice:
        """Tell which devices have their station's greatest of some values of at least 0."""
        greatest = network.loops.pool(jnp.where(among, server, -1), values, network.servers, True)
        return among & (values == greatest[server])

    def deal(turn: Whole, place: IndexPerDevice) -> IndexPerDevice:
        waiting = (place < 0) & (server >= 0) & (priority > -jnp.inf)
        # Pooling takes no negative values, and a shift would round small priorities away.
        first = is_greatest(larger(priority, 0), waiting)
        first = is_greatest(1 / larger(-priority, _LEAST_UNIT), first)
        return jnp.where(is_greatest(precedence, first), turn, place)

    place = network.loops.repeat(network.channels, deal, jnp.full_like(server, -1))
    shuffled = _ranks(seen, seen.uniform((network.channels,)))
    return jnp.where(place >= 0, shuffled[place], -1)


def _least_loaded_server(seen: Observation) -> IndexPerDevice:
    """Return the server that `least_loaded` weighs highest for each device, or -1 for none."""
    near = None
    seats = seen.network.servers
    if seen.seats is not None:
        near = seen.seats.near
        seats = len(near)

    def improve(
        seat: Whole, best: tuple[PerDevice, IndexPerDevice]
    ) -> tuple[PerDevice, IndexPerDevice]:
        server = server_in(near, jnp.int32(seat))
        weight = least_loaded(seen, server)
        return select(weight > best[0], (weight, number_of(server)), best)

    nothing = jnp.zeros_like(seen.backlog), jnp.full(seen.network.devices, -1, jnp.int32)
    return seen.network.loops.repeat(seats, improve, nothing)[1]


def least_loaded(seen: Observation, server: Server) -> PerDevice:
    """Return a weight that is greatest at the reachable server with the least backlog."""
    unit = larger(seen.network.unit, _LEAST_UNIT)
    return jnp.where(seen.reaches(server), unit / (unit + seen.backlog_at(server)), 0)
