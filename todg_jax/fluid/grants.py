"""From a policy's weights to each device's channel and server.

Where servers share the channels, a device holds a channel and picks its server in every slot. Where
each has channels of its own, the channel that a device holds also settles its server.
"""

import contextlib
import warnings

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from todg_jax._loops import Loops
from todg_jax._tracing import is_stepwise
from todg_jax._types import IndexPerDevice, PerDevice, Weights, Whole
from todg_jax.fluid.policies.base import Link
from todg_jax.matching.result import Matching, device_indices, legal_matching
from todg_jax.matching.stations import StationWeights
from todg_jax.world.draws import Draws
from todg_jax.world.links import Weigh, all_weights, best_links, best_weights
from todg_jax.world.seats import EachServer, Server, number_of
from todg_jax.world.world import World

_SLOW_FACTOR = 16
"""A weight that must be found for so many servers, where one is wanted, is worth a warning."""
_MISTAKEN_FOR_A_NUMBER = (AttributeError, IndexError, TypeError, ValueError)
"""The errors of code that takes an `EachServer` for a number. Quitting a debugger is none."""


def for_any_server(world: World, draws: Draws, weigh: Weigh, loops: Loops) -> Weigh:
    """Make a policy's weights work where each device has servers of its own.

    A policy that passes `server` only to the methods of `seen` does so already. One that uses it as
    a number is asked about every server in turn, and each device keeps the answer for its own.
    """
    if draws.near is None:
        return weigh

    def one_by_one(each: Server, rate: PerDevice) -> PerDevice:
        def keep(server: Whole, weights: PerDevice) -> PerDevice:
            return jnp.where(number_of(each) == server, weigh(jnp.int32(server), rate), weights)

        return loops.repeat(world.servers, keep, jnp.zeros_like(rate))

    def in_either_way(each: Server, rate: PerDevice) -> PerDevice:
        try:
            return weigh(each, rate)
        except _MISTAKEN_FOR_A_NUMBER:
            return one_by_one(each, rate)

    if is_stepwise():
        # A trial would show the user's `print` a stand-in, so each real call is its own trial.
        return in_either_way
    if _takes_each_server(weigh, EachServer(draws.near, jnp.int32(0)), draws.arrivals):
        return weigh
    if world.servers >= _SLOW_FACTOR:
        warnings.warn(
            f"the policy's weight uses `server` as a number, so it is found for all "
            f"{world.servers} servers and not only the nearest. The results are right. They come "
            "sooner if `server` goes only to seen.backlog_at, at_vm, distance_to and reaches",
            stacklevel=2,
        )
    return one_by_one


def _takes_each_server(weigh: Weigh, each: EachServer, rate: PerDevice) -> bool:
    """Try a weight with a server for each device. An error that has another cause is raised."""
    with contextlib.suppress(Exception):
        jax.eval_shape(lambda: weigh(each, rate))
        return True
    jax.eval_shape(lambda: weigh(jnp.int32(0), rate))
    return False


def channel_weights(
    world: World, draws: Draws, weigh: Weigh, loops: Loops
) -> Weights | StationWeights:
    """Return what each channel is worth to each device, for the matcher."""
    if not world.stations:
        return best_weights(world, draws, weigh, loops)
    weights = loops.stored(lambda: all_weights(world, draws, weigh, loops))
    return StationWeights.of(weights, draws.near, world.servers)


def claimed(world: World, draws: Draws, weigh: Weigh, chosen: ArrayLike, loops: Loops) -> Matching:
    """Grant the channels that a policy has chosen itself, as far as they are free.

    With stations, a device claims its channel at the server that it weighs highest.
    """
    channel = device_indices("channels", chosen, world.devices)
    if not world.stations:
        return legal_matching(channel, world.channels, loops)
    channel = jnp.where(channel < world.channels, channel, -1)
    server, _ = best_links(world, draws, weigh, channel, loops)
    channel = jnp.where(server >= 0, server * world.channels + channel, -1)
    return legal_matching(channel, world.servers * world.channels, loops)


def links_over(
    world: World, draws: Draws, weigh: Weigh, held: IndexPerDevice, loops: Loops
) -> Link:
    """Return each device's link over the channel that it holds, in the matcher's numbering."""
    if not world.stations:
        return Link(held, *best_links(world, draws, weigh, held, loops))
    station, channel = jnp.divmod(held, world.channels)
    channel = jnp.where(held >= 0, channel, -1)

    def at_own_station(server: Server, rate: PerDevice) -> PerDevice:
        weight = weigh(server, rate)
        # Another server's weight is taken away, unless it is a fault that must be reported.
        return jnp.where((number_of(server) == station) | jnp.isnan(weight), weight, 0)

    return Link(channel, *best_links(world, draws, at_own_station, channel, loops))
