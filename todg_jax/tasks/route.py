"""The tasks that are alive, and the route of stages that each of them follows.

Every task passes through the same stages in the same order, and skips those in which it has nothing
to do. One that runs on its device, for example, has nothing to send.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import select
from todg_jax._loops import Loops
from todg_jax._types import IndexPerDevice, Whole
from todg_jax.tasks.scenario import TaskScenario
from todg_jax.tasks.sources import Arrival
from todg_jax.tasks.tables import blend

DEVICE = -1
"""The `host` of a task that runs on its device. Servers count from 0, and the cloud is M."""


class Stage(enum.IntEnum):
    """Where a task is. The stages of the route are numbered in their order."""

    FREE = 0
    """The entry of the table holds no task."""
    UPLINK = 1
    OUTBOUND = 2
    """Its input crosses the backhaul."""
    COMPUTE = 3
    RETURN = 4
    """Its result crosses the backhaul."""
    DOWNLINK = 5
    DONE = 6
    LOST = 7
    """It was given up at a handover in this slot."""
    LINGERING = 8
    """It has been dropped, and still counts as a sharer at its server: see `late_sharer`."""


class Queue(enum.IntEnum):
    """The queues that belong to one device. Those that devices share are numbered from 0.

    Server m is m. What it sends over the backhaul is M + m, and what the cloud sends it is 2M + m.
    """

    NONE = -1
    UPLINK = -2
    DOWNLINK = -3
    PROCESSOR = -4
    CLOUD = -5


class Tasks(NamedTuple):
    """A table of tasks with a column for each device, (rows, N), or one row of it, (N,)."""

    stage: Array
    host: Array
    queue: Array
    """The `Queue` of its stage. It is fixed when the stage begins."""
    left: Array
    """The Mbit or cycles that remain in its stage."""
    rounding: Array
    """What rounding has left out of `left`, less the tolerance within which a stage ends."""
    ready: Array
    """The first slot in which its stage may work on it."""
    size: Array
    cycles: Array
    """The cycles that it needs when it reaches its host."""
    result: Array
    entered: Array
    """The slot in which it entered. No two tasks of a device share one, so this orders them."""
    lag: Array
    """The slots that it waited to enter."""
    expires: Array
    joules: Array
    """What its device has spent on it."""

    @classmethod
    def empty(cls, scenario: TaskScenario, rows: int, recorded: bool) -> "Tasks":
        """Return a table with no task. A field that the run has no use for is None."""
        real = jnp.zeros((rows, scenario.devices))
        whole = real.astype(jnp.int32)
        amounts = ("left", "rounding", "size", "cycles", "result", "joules")
        fields: dict[str, Any] = dict.fromkeys(cls._fields, whole) | dict.fromkeys(amounts, real)
        if scenario.backhaul is None:
            fields |= {"ready": None, "size": None}
        if not scenario.has_results:
            fields["result"] = None
        if not scenario.longest_lag:
            fields["lag"] = None
        if not recorded:
            fields["joules"] = None
        return cls(**fields)

    @property
    def born(self) -> Array:
        """The slot from which each task's clock runs."""
        if self.lag is None:
            return self.entered
        return self.entered - self.lag

    @property
    def on_route(self) -> Array:
        """Tell which entries hold a task that has work left."""
        return (self.stage > Stage.FREE) & (self.stage < Stage.DONE)

    def waits_in(self, scenario: TaskScenario, now: Whole) -> Array:
        """Return the queue in which each task can be served in this slot, if any."""
        due = self.on_route & (now <= self.expires)
        if scenario.backhaul is not None:
            due &= self.ready <= now
        return jnp.where(due | (self.stage == Stage.LINGERING), self.queue, Queue.NONE)


def shared_queues(scenario: TaskScenario) -> int:
    """Count the queues that devices share."""
    if scenario.backhaul is None:
        return scenario.servers
    return 3 * scenario.servers


def _stages(
    scenario: TaskScenario, task: Tasks, access: IndexPerDevice
) -> dict[Stage, tuple[Array, Array | int]]:
    """Return the amount of work and the queue of each stage that the scenario has."""
    servers = scenario.servers
    remote = task.host != DEVICE
    in_cloud = task.host == servers
    processor = jnp.where(remote, task.host, Queue.PROCESSOR)
    if scenario.cloud is not None:
        processor = jnp.where(in_cloud, Queue.CLOUD, processor)
    stages: dict[Stage, tuple[Array, Array | int]] = {Stage.COMPUTE: (task.cycles, processor)}
    far = remote & (task.host != access)
    if scenario.backhaul is not None:
        stages[Stage.OUTBOUND] = jnp.where(far, task.size, 0), servers + access
    if scenario.backhaul is not None and scenario.has_results:
        way_back = jnp.where(in_cloud, 2 * servers + access, servers + task.host)
        stages[Stage.RETURN] = jnp.where(far, task.result, 0), way_back
    if scenario.has_results:
        stages[Stage.DOWNLINK] = jnp.where(remote, task.result, 0), Queue.DOWNLINK
    return stages


def beginning(task: Tasks, stage: Array | int, amount: Array, queue: Array | int) -> Tasks:
    """Return the task at the start of a stage with so much work.

    Three slots of 1.4 Mbit must carry 4.2 Mbit, however the three numbers round. So a stage ends
    within a tolerance of a few roundings of its amount.
    """
    tolerance = 4 * jnp.finfo(amount.dtype).eps
    return task._replace(
        stage=jnp.full_like(task.stage, stage),
        queue=jnp.full_like(task.queue, queue),
        left=amount,
        rounding=-tolerance * amount,
    )


def next_stage(scenario: TaskScenario, task: Tasks, access: IndexPerDevice) -> Tasks:
    """Move each task to the next stage after the uplink in which it has work, or to its end."""
    stage = jnp.full_like(task.stage, Stage.DONE)
    queue = jnp.full_like(task.queue, Queue.NONE)
    amount = jnp.zeros_like(task.left)
    for later, (work, place) in sorted(_stages(scenario, task, access).items(), reverse=True):
        needed = (later > task.stage) & (work > 0)
        stage = jnp.where(needed, later, stage)
        queue = jnp.where(needed, place, queue)
        amount = jnp.where(needed, work, amount)
    return beginning(task, stage, amount, queue)


def admitted(
    scenario: TaskScenario,
    table: Tasks,
    row: IndexPerDevice,
    arrival: Arrival,
    place: IndexPerDevice,
    access: IndexPerDevice,
    now: Whole,
    loops: Loops,
) -> Tasks:
    """Return the table with each device's new task in a given row, at its first stage."""
    blank = jax.tree.map(lambda column: jnp.zeros_like(column[0]), table)
    given = {
        "host": place - 1,
        "size": arrival.size,
        "cycles": arrival.cycles,
        "result": arrival.result,
        "entered": blank.entered + now,
        "lag": now - arrival.born,
        "expires": arrival.expires,
    }
    new = blank._replace(**{key: x for key, x in given.items() if getattr(table, key) is not None})

    def at_first_stage() -> Tasks:
        uploading = beginning(new, Stage.UPLINK, arrival.size, Queue.UPLINK)
        return select(
            (place > 0) & (arrival.size > 0), uploading, next_stage(scenario, new, access)
        )

    new = loops.stored(at_first_stage)
    rows = jnp.arange(len(table.stage), dtype=jnp.int32)[:, None]
    mask = loops.stored(lambda: -(rows == jnp.where(arrival.present, row, -1)).astype(jnp.int32))
    return jax.tree.map(functools.partial(blend, mask), new, table)
