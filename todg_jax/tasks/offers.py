"""How much each resource can do for each of its tasks in a slot."""

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import entries, larger, ratio
from todg_jax._tracing import each
from todg_jax._types import Flag, FlagPerDevice, IndexPerDevice, PerDevice, Tree, Weights, Whole
from todg_jax.matching.stations import StationWeights
from todg_jax.tasks.observation import Observation
from todg_jax.tasks.service import Heads, Offers, talks_to
from todg_jax.tasks.setting import Setting
from todg_jax.world.draws import Draws
from todg_jax.world.links import rates_to
from todg_jax.world.seats import reaches


def make_offers(
    setting: Setting, draws: Draws, state: Tree, seen: Observation, heads: Heads
) -> tuple[Offers, Array, Flag]:
    """Return the offers, the senders to each server, and whether any matcher converged.

    `state` is the policy's own.
    """
    network = setting.network
    server = talks_to(network, heads.upload_host, seen.access)
    # A device that cannot reach its server takes neither air time nor a channel.
    sending = heads.upload_left > 0
    if draws.reachable is not None:
        sending &= reaches(draws.near, draws.reachable, server)
    senders = network.loops.pool(server, sending.astype(float), network.servers, False)

    if network.uplinks == "channels":
        rate, matched = _on_channels(setting, draws, state, seen, heads, server, sending)
    else:
        rate = rates_to(setting.scenario, draws, server, jnp.zeros_like(server))
        matched = jnp.asarray(True)
    uplink = rate
    if network.uplinks == "shared":
        uplink = ratio(rate, entries(senders, server))

    # The shared queues are the servers, and then both directions of their backhauls.
    speeds = draws.service[:, 0]
    if network.backhaul is not None:
        speeds = jnp.append(speeds, jnp.broadcast_to(network.backhaul.rate, 2 * network.servers))
    shares, uplink, joules_per_mbit = network.loops.stored(
        lambda: (ratio(speeds, heads.sharers), uplink, ratio(network.joules_per_slot_sent, rate))
    )
    return Offers(shares, uplink, joules_per_mbit, draws.near, draws.reachable), senders, matched


def _on_channels(
    setting: Setting,
    draws: Draws,
    state: Tree,
    seen: Observation,
    heads: Heads,
    server: IndexPerDevice,
    sending: FlagPerDevice,
) -> tuple[PerDevice, Flag]:
    """Give out the channels. Return each device's rate, and whether the matcher converged."""
    network = setting.network

    def rate_on(channel: Array) -> PerDevice:
        return rates_to(setting.scenario, draws, server, jnp.broadcast_to(channel, server.shape))

    def weigh(channel: Whole) -> PerDevice:
        weight = setting.policy.weight(state, seen, heads.upload_left, rate_on(channel))
        return jnp.where(sending, larger(weight, 0), 0)

    channels = jnp.arange(network.channels, dtype=jnp.int32)
    weights = network.loops.in_vectors(lambda: each(weigh, channels), network.devices)
    graph: Weights | StationWeights = weights
    if network.stations:
        # A task has chosen its server, so its device competes at that station alone.
        graph = StationWeights(weights[None], server[None], network.servers)
    matching = network.loops.stored(lambda: setting.match(graph))
    channel = jnp.maximum(matching.channel, 0) % network.channels
    rate = jnp.where(matching.channel >= 0, rate_on(channel), 0)
    # The matcher passes over a NaN, so it goes into the rate, where the slot finds it.
    unsound = jnp.isnan(weights).any(0)
    return jnp.where(unsound, jnp.nan, rate), matching.converged
