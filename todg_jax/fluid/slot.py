"""The loop of Algorithm 1 in Yue et al. (IEEE TPDS 33(7), 2022). Line numbers are the paper's."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from todg_jax._arrays import larger, smaller
from todg_jax._loops import Loops
from todg_jax._types import IndexPerDevice, PerDevice, PerVM, Tree, Whole
from todg_jax.fluid import grants, queues
from todg_jax.fluid.examined import for_matching
from todg_jax.fluid.network import Network
from todg_jax.fluid.policies.base import Decision, Flows, Link, Observation, Policy, Seats
from todg_jax.fluid.queues import Queues
from todg_jax.fluid.rules import Orders, checked_decision, checked_weight
from todg_jax.matching.matchers import Solve
from todg_jax.matching.result import Matching
from todg_jax.world.draws import Draws, all_distances, first_draws, next_draws
from todg_jax.world.links import Weigh
from todg_jax.world.noise import Noise, Stream
from todg_jax.world.seats import Server, by_server
from todg_jax.world.world import World


class Setting(NamedTuple):
    """What stays the same throughout a run."""

    world: World
    network: Network
    policy: Policy
    match: Solve
    delta: Whole
    """The slots between two matchings."""


class State(NamedTuple):
    """All that one slot passes on to the next."""

    draws: Draws
    devices: Queues
    vms: Queues
    channel: IndexPerDevice
    """The channel that each device holds until the next matching, as the matcher numbers them."""
    policy: Tree
    """The policy's own state."""

    @property
    def overrun(self) -> Whole:
        """The first slot in which the age of some data mattered, and was beyond the window."""
        return jnp.minimum(self.devices.overrun.min(), self.vms.overrun.min())


class Events(NamedTuple):
    """What happened in a slot."""

    seen: Observation
    matching: Matching
    link: Link
    decision: Decision
    flows: Flows
    received: PerVM
    """What was sent to each VM."""
    local: PerDevice | None
    """What devices computed, or None in a run in which they never do."""


def play_slot(setting: Setting, state: State) -> tuple[State, Events]:
    """Play one slot: match, send, compute, serve, drop, and update the queues."""
    world, network, policy, _, _ = setting
    draws, devices, vms, _, memory = state
    loops = network.loops
    seen = observe(world, network, state)
    buffer = getattr(policy, "buffer", None)

    def policy_weight(server: Server, rate: PerDevice) -> PerDevice:
        return checked_weight(network, policy.weight(memory, seen, server, rate))

    # Lines 4-7 and 15-17: channels, every delta slots. Line 8: each device's server.
    weigh = grants.for_any_server(world, draws, policy_weight, loops)
    matching = _channels(setting, state, seen, for_matching(policy, weigh))
    link = grants.links_over(world, draws, weigh, matching.channel, loops)

    # Lines 12 and 20: the drops.
    decision = loops.stored(lambda: policy.decide(memory, seen, link))
    asked = checked_decision(network, decision)

    # Lines 9-13: each device sends, computes, drops, and takes in its arrivals.
    offered = link.rate if asked.send is None else jnp.minimum(link.rate, asked.send)
    devices, sent, local, dropped = _leave_devices(devices, draws.slot, offered, asked, loops)
    devices, refused = queues.join(devices, draws.arrivals, asked.admit, buffer)

    # Lines 18-23: each VM serves, drops, and takes in what was sent to it.
    received = network.per_vm(link.server, sent)
    vms, served, lost = queues.depart(
        vms, draws.slot, draws.service.ravel(), asked.server_drop, asked.server_max_wait, loops
    )
    vms, overflow = queues.join(vms, received.ravel(), None, buffer)

    # Lines 13 and 21: the delay queues, which are the policy's own state.
    served = served.reshape(received.shape)
    lost = (lost + overflow).reshape(received.shape)
    computed = jnp.zeros_like(sent) if local is None else local
    watts = network.power.of_sending(sent, link.rate) + network.power.of_computing(computed)
    flows = Flows(sent, dropped + refused, draws.service, served, lost, computed, watts)
    memory = policy.update(memory, seen, link, decision, flows)

    following = State(next_draws(world, draws, loops), devices, vms, matching.channel, memory)
    return following, Events(seen, matching, link, decision, flows, received, local)


def _leave_devices(
    devices: Queues, slot: Whole, offered: PerDevice, asked: Orders, loops: Loops
) -> tuple[Queues, PerDevice, PerDevice | None, PerDevice]:
    """Send, compute and drop from each head, in that order. Return the queues and the amounts."""
    moving = offered if asked.local is None else larger(offered, 0) + asked.local
    after, sent, dropped = queues.depart(devices, slot, moving, asked.drop, asked.max_wait, loops)
    if asked.local is None:
        return after, sent, None, dropped
    # What has moved is split again, and sending came first.
    sent = smaller(larger(offered, 0), devices.backlog)
    return after, sent, smaller(asked.local, devices.backlog - sent), dropped


def _channels(setting: Setting, state: State, seen: Observation, weigh: Weigh) -> Matching:
    """Return a new matching if one is due, and otherwise the one that is held."""
    world, network, policy, match, delta = setting
    due = lax.rem(seen.slot, delta) == 0

    def rematch() -> Matching:
        chosen = policy.channels(state.policy, seen)
        if chosen is not None:
            return grants.claimed(world, state.draws, weigh, chosen, network.loops)
        return match(grants.channel_weights(world, state.draws, weigh, network.loops))

    return network.loops.when(due, rematch, Matching.of(state.channel))


def observe(world: World, network: Network, state: State) -> Observation:
    """Return what a policy may know at the start of a slot. XLA skips what it does not read."""
    draws = state.draws
    reachable = draws.reachable
    if reachable is None:
        reachable = jnp.ones((network.servers, network.devices), bool)
    seats = None
    if draws.near is not None and draws.distance is not None:
        seats = Seats(draws.near, reachable, draws.distance[:, 0])
    return Observation(
        network=network,
        slot=draws.slot,
        backlog=state.devices.backlog,
        server_backlog=state.vms.backlog.reshape(network.servers, network.types),
        arrivals=draws.arrivals,
        reachable=by_server(draws.near, reachable, network.servers),
        noise=Noise(draws.seed, int(Stream.POLICY), draws.slot),
        distance=all_distances(world, draws),
        seats=seats,
    )


def first_state(world: World, network: Network, memory: Tree, seed: Whole, window: int) -> State:
    """Return empty queues whose marks reach back `window` slots, and the policy's `memory`."""
    return State(
        first_draws(world, seed),
        queues.empty(network.devices, window),
        queues.empty(network.servers * network.types, window),
        jnp.full(network.devices, -1, jnp.int32),
        memory,
    )
