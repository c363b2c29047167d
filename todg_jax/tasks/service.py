"""The one rule of every stage.

A resource splits its slot equally among the devices that have a task there at the start of the
slot, and works on each one's oldest task. What a task leaves of its share is lost.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import larger, select, smaller
from todg_jax._types import IndexPerDevice, Near, PerDevice, ReachBySeat, Tree, Whole
from todg_jax.tasks.route import DEVICE, Queue, Stage, Tasks, next_stage, shared_queues
from todg_jax.tasks.scenario import Network, TaskScenario
from todg_jax.tasks.tables import lookup
from todg_jax.world.seats import reaches

_BITS = 16
"""Up to so many shared queues, sharers are counted from the bits of one number for each device."""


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
    queues = shared_queues(scenario)
    waiting = loops.stored(lambda: table.waits_in(scenario, now))

    def visit(entry: tuple[Tasks, Array, Array]) -> tuple[Tree, tuple[Array, ...], None]:
        task, queue, _ = entry

        def is_ahead(other: tuple[Array, Array]) -> tuple[None, Array, None]:
            ahead = (other[0] == queue) & (other[1] < task.entered)
            return None, ahead.astype(jnp.int32), None

        _, ahead, _ = loops.over_rows(is_ahead, (waiting, table.entered), rows)
        # The cloud gives every task a processor of its own.
        served = jnp.where((ahead == 0) | (queue == Queue.CLOUD), queue, Queue.NONE)
        if queues <= _BITS:
            sharers = jnp.where(served >= 0, 1 << jnp.maximum(served, 0), 0)
        else:
            sharers = loops.pool(served, jnp.ones_like(task.left), queues, False)
        sends = served == Queue.UPLINK
        upload = jnp.where(sends, task.host, 0), jnp.where(sends, task.left, 0)
        return (task, queue, served), (sharers, *upload), None

    start = table, waiting, jnp.full_like(waiting, Queue.NONE)
    (*_, served), (sharers, *upload), _ = loops.over_rows(visit, start, rows)
    if queues <= _BITS:
        # A device has at most one head in each queue, so its sum has a bit for each that it is in.
        sharers = jnp.stack([loops.count((sharers >> queue) & 1) for queue in range(queues)])
    return Heads(served, sharers.astype(float), *upload)


class Offers(NamedTuple):
    """What each queue can do for one of its tasks in a slot."""

    shared: Array
    """For each shared queue."""
    uplink: PerDevice
    joules_per_mbit: PerDevice
    """What sending costs at the link's full rate, for the time that it really takes."""
    near: Near | None
    reachable: ReachBySeat | None
    """Whether each device's servers are up and in range, or None if all always are."""


def _offer(
    network: Network, offers: Offers, task: Tasks, queue: Array, access: IndexPerDevice
) -> Array:
    """Return the work that is offered to each task in a row."""
    offer = lookup(offers.shared, queue)
    offer = jnp.where(queue == Queue.PROCESSOR, network.local_speed, offer)
    offer = jnp.where(queue == Queue.UPLINK, offers.uplink, offer)
    if network.cloud_speed is not None:
        offer = jnp.where(queue == Queue.CLOUD, network.cloud_speed, offer)
    if network.downlink is not None:
        receives = queue == Queue.DOWNLINK
        if offers.reachable is not None:
            server = talks_to(network, task.host, access)
            receives &= reaches(offers.near, offers.reachable, server)
        offer = jnp.where(receives, network.downlink, offer)
    return jnp.where(task.on_route, offer, 0)


def talks_to(network: Network, host: IndexPerDevice, access: IndexPerDevice) -> IndexPerDevice:
    """Return the server at the far end of each device's radio link, for a task at `host`."""
    if network.backhaul is None:
        return jnp.maximum(host, 0)
    return access


CHANGING = ("stage", "queue", "left", "rounding", "ready")
"""The fields of a task that change from stage to stage."""


class Effort(NamedTuple):
    """What serving one row of tasks took."""

    joules: PerDevice
    """What the devices spent."""
    server_joules: PerDevice | None
    """What servers spent beyond their idle power, if their load costs anything."""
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
    stored = network.loops.stored
    offer = stored(lambda: _offer(network, offers, task, queue, access))
    work = larger(smaller(task.left, offer), 0)
    left = task.left - offer
    # With short slots a stage takes thousands of subtractions, whose errors must not add up.
    rounding = task.rounding + ((task.left - left) - offer)
    ends = stored(lambda: ((offer > 0) & (left + rounding <= 0)).astype(jnp.int32))

    price = jnp.where(queue == Queue.PROCESSOR, network.joules_per_cycle, 0)
    joules = work * jnp.where(queue == Queue.UPLINK, offers.joules_per_mbit, price)
    server_joules = None
    if network.server_joules_per_cycle is not None:
        server_joules = work * lookup(network.server_joules_per_cycle, queue)
    effort = Effort(
        joules=joules,
        server_joules=server_joules,
        shares=(offer > 0).astype(float),
        lost_shares=(offer - work) / larger(offer, jnp.finfo(offer.dtype).tiny),
    )

    worked = task._replace(left=left, rounding=rounding)
    if task.joules is not None:
        worked = worked._replace(joules=task.joules + joules)
    moved = next_stage(scenario, worked, access)
    if network.backhaul is not None:
        crossed = (task.stage == Stage.OUTBOUND) | (task.stage == Stage.RETURN)
        moved = moved._replace(ready=now + 1 + crossed * network.backhaul.latency)
    changes = {name: (getattr(moved, name), getattr(worked, name)) for name in CHANGING}
    return worked._replace(
        **{name: select(ends > 0, *pair) for name, pair in changes.items()}
    ), effort


DROP_PLACES = ("processor", "uplink", "server", "downlink", "backhaul", "cloud", "handover")


def drop_places(network: Network) -> tuple[str, ...]:
    """List the first of `DROP_PLACES`, as far as this network can have them."""
    if network.backhaul is not None:
        return DROP_PLACES
    if network.downlink is not None:
        return DROP_PLACES[:4]
    return DROP_PLACES[:3]


def whereabouts(network: Network, task: Tasks, now: Whole) -> Array:
    """Tell where each task is after this slot, as an index of `DROP_PLACES`."""
    crossing = (task.stage == Stage.OUTBOUND) | (task.stage == Stage.RETURN)
    # A later line overrules an earlier one.
    conditions = {
        "server": task.host != DEVICE,
        "cloud": task.host == network.servers,
        "uplink": task.stage == Stage.UPLINK,
        "downlink": task.stage == Stage.DOWNLINK,
        "backhaul": crossing if task.ready is None else crossing | (task.ready > now + 1),
        "handover": task.stage == Stage.LOST,
    }
    where = jnp.full_like(task.stage, DROP_PLACES.index("processor"))
    for place, holds in conditions.items():
        if place in drop_places(network):
            where = jnp.where(holds, DROP_PLACES.index(place), where)
    return where
