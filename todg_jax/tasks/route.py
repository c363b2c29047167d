"""The tasks that are alive, and the route of stages that each of them follows.

Every task passes through the same stages in the same order, and skips those in which it has nothing
to do. One that runs on its device, for example, has nothing to send.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import select
from todg_jax._types import IndexPerDevice, Whole
from todg_jax.tasks.scenario import TaskScenario
from todg_jax.tasks.sources import Arrival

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
    born: Array
    expires: Array
    joules: Array
    """What its device has spent on it."""

    @classmethod
    def empty(cls, rows: int, devices: int) -> "Tasks":
        """Return a table with no task."""
        real = jnp.zeros((rows, devices))
        whole = jnp.zeros((rows, devices), jnp.int32)
        amounts = ("left", "rounding", "size", "cycles", "result", "joules")
        return cls(**dict.fromkeys(cls._fields, whole) | dict.fromkeys(amounts, real))

    @property
    def on_route(self) -> Array:
        """Tell which entries hold a task that has work left."""
        return (self.stage > Stage.FREE) & (self.stage < Stage.DONE)

    def waits_in(self, now: Whole) -> Array:
        """Return the queue in which each task can be served in this slot, if any."""
        due = self.on_route & (self.ready <= now) & (now <= self.expires)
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
    far = remote & (task.host != access)
    processor = jnp.where(in_cloud, Queue.CLOUD, jnp.where(remote, task.host, Queue.PROCESSOR))
    stages: dict[Stage, tuple[Array, Array | int]] = {
        Stage.UPLINK: (jnp.where(remote, task.size, 0), Queue.UPLINK),
        Stage.COMPUTE: (task.cycles, processor),
    }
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
    """Move each task to the first later stage in which it has work, or to `Stage.DONE`."""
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
) -> Tasks:
    """Return the table with each device's new task in a given row, at its first stage."""
    blank = Tasks(*(column[0] for column in Tasks.empty(1, scenario.devices)))
    new = blank._replace(
        host=place - 1,
        size=arrival.size,
        cycles=arrival.cycles,
        result=arrival.result,
        entered=blank.entered + now,
        born=arrival.born,
        expires=arrival.expires,
    )
    rows = jnp.arange(len(table.stage), dtype=jnp.int32)[:, None]
    return select(arrival.present & (rows == row), next_stage(scenario, new, access), table)
