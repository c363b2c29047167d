"""The one rule of every stage.

A resource splits its slot equally among the devices that have a task there at the start of the
slot, and works on each one's oldest task. What a task leaves of its share is lost.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import entries, larger, ratio, select, smaller
from todg_jax._types import IndexPerDevice, PerDevice, Whole
from todg_jax.tasks.route import DEVICE, Queue, Stage, Tasks, next_stage, shared_queues
from todg_jax.tasks.scenario import Network, TaskScenario


class Heads(NamedTuple):
    """The tasks that are served in a slot: each device's oldest in each of its queues."""

    queue: Array
    """For each entry of the table, the queue that serves it, or `Queue.NONE`."""
    sharers: Array
    """The number of devices at each shared queue."""
    upload_host: IndexPerDevice
    """The host of the task that each device is sending, or 0."""
    upload_left: PerDevice
    """The Mbit that it has still to send, or 0."""


def find_heads(
    scenario: TaskScenario, network: Network, table: Tasks, rows: Whole, now: Whole
) -> Heads:
    """Find the tasks to be served, among so many rows of the table."""
    loops = network.loops
    waiting = table._replace(queue=loops.stored(lambda: table.waits_in(now)))

    def visit(task: Tasks) -> tuple[Array, tuple[Array, ...], None]:
        def is_ahead(other: Tasks) -> tuple[None, Array, None]:
            ahead = (other.queue == task.queue) & (other.entered < task.entered)
            return None, ahead.astype(jnp.int32), None

        # The cloud gives every task a processor of its own.
        first = (loops.over_rows(is_ahead, waiting, rows)[1] == 0) | (task.queue == Queue.CLOUD)
        queue = jnp.where(first, task.queue, Queue.NONE)
        sharers = loops.pool(queue, jnp.ones_like(task.left), shared_queues(scenario), False)
        sends = queue == Queue.UPLINK
        return queue, (sharers, sends * task.host, jnp.where(sends, task.left, 0)), None

    queue, sums, _ = loops.over_rows(visit, waiting, rows)
    return Heads(queue, *sums)


class Offers(NamedTuple):
    """What each queue can do for one of its tasks in a slot."""

    shared: Array
    """For each shared queue."""
    uplink: PerDevice
    link_rate: PerDevice
    """What the uplink would carry in a whole slot, of which a device may have only a share."""
    reachable: Array | None
    """Whether each server is up and in range of each device, (M, N), or None if all always are."""


def _offer(
    network: Network, offers: Offers, task: Tasks, queue: Array, access: IndexPerDevice
) -> Array:
    """Return the work that is offered to each task in a row."""
    offer = jnp.where(queue >= 0, entries(offers.shared, jnp.maximum(queue, 0)), 0)
    offer = jnp.where(queue == Queue.PROCESSOR, network.local_speed, offer)
    offer = jnp.where(queue == Queue.UPLINK, offers.uplink, offer)
    if network.cloud_speed is not None:
        offer = jnp.where(queue == Queue.CLOUD, network.cloud_speed, offer)
    if network.downlink is not None:
        receives = queue == Queue.DOWNLINK
        if offers.reachable is not None:
            server = talks_to(network, task.host, access)
            receives &= entries(offers.reachable, server, jnp.arange(network.devices))
        offer = jnp.where(receives, network.downlink, offer)
    return jnp.where(task.on_route, offer, 0)


def talks_to(network: Network, host: IndexPerDevice, access: IndexPerDevice) -> IndexPerDevice:
    """Return the server at the far end of each device's radio link, for a task at `host`."""
    if network.backhaul is None:
        return jnp.maximum(host, 0)
    return access


class Effort(NamedTuple):
    """What serving one row of tasks took."""

    joules: PerDevice
    """What the devices spent."""
    server_joules: PerDevice
    """What servers spent beyond their idle power."""
    shares: PerDevice
    """1 for a task that was offered some work."""
    lost_shares: PerDevice
    """The part of that offer which it left."""


def serve(
    scenario: TaskScenario,
    network: Network,
    offers: Offers,
    task: Tasks,
    queue: Array,
    access: IndexPerDevice,
    now: Whole,
) -> tuple[Tasks, Effort]:
    """Work on one row of tasks. Those that finish their stage move on to the next."""
    offer = network.loops.stored(lambda: _offer(network, offers, task, queue, access))
    work = larger(smaller(task.left, offer), 0)
    left = task.left - offer
    # With short slots a stage takes thousands of subtractions, whose errors must not add up.
    rounding = task.rounding + ((task.left - left) - offer)
    ends = (offer > 0) & (left + rounding <= 0)

    air_time = jnp.where(queue == Queue.UPLINK, ratio(work, offers.link_rate), 0)
    local_cycles = jnp.where(queue == Queue.PROCESSOR, work, 0)
    joules = air_time * network.joules_per_slot_sent + local_cycles * network.joules_per_cycle
    at_server = (queue >= 0) & (queue < network.servers)
    server_cost = ratio(network.busy_joules, network.server_speed)
    server_cost = entries(server_cost, jnp.clip(queue, 0, network.servers - 1))
    effort = Effort(
        joules=joules,
        server_joules=jnp.where(at_server, work * server_cost, 0),
        shares=(offer > 0).astype(float),
        lost_shares=ratio(offer - work, offer),
    )

    worked = task._replace(left=left, rounding=rounding, joules=task.joules + joules)
    moved = next_stage(scenario, worked, access)
    if network.backhaul is not None:
        crossed = (task.stage == Stage.OUTBOUND) | (task.stage == Stage.RETURN)
        moved = moved._replace(ready=now + 1 + crossed * network.backhaul.latency)
    return select(ends, moved, worked), effort


DROP_PLACES = ("processor", "uplink", "backhaul", "server", "cloud", "downlink", "handover")


def whereabouts(network: Network, task: Tasks, now: Whole) -> dict[str, Array]:
    """Tell for each of `DROP_PLACES` that the network has which tasks are there after this slot."""
    in_transit = task.ready > now + 1
    computing = (task.stage == Stage.COMPUTE) & ~in_transit
    places = {
        "processor": computing & (task.host == DEVICE),
        "uplink": task.stage == Stage.UPLINK,
        "server": computing & (task.host != DEVICE) & (task.host < network.servers),
    }
    if network.downlink is not None:
        places["downlink"] = (task.stage == Stage.DOWNLINK) & ~in_transit
    if network.backhaul is not None:
        crossing = (task.stage == Stage.OUTBOUND) | (task.stage == Stage.RETURN)
        places["backhaul"] = crossing | in_transit
        places["cloud"] = computing & (task.host == network.servers)
        places["handover"] = task.stage == Stage.LOST
    return places
