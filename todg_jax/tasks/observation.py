"""What a device could know when a task arrives."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from todg_jax._text import brief, call_text
from todg_jax._types import FlagPerDevice, IndexPerDevice, PerDevice, Whole
from todg_jax.tasks.nearby import Nearby
from todg_jax.tasks.route import DEVICE, Stage, Tasks
from todg_jax.tasks.scenario import Network, TaskScenario
from todg_jax.tasks.sources import Arrival
from todg_jax.world.draws import Draws, all_distances
from todg_jax.world.noise import Noise, Stream
from todg_jax.world.seats import by_server


def whole_slots(amount: Array, speed: Array) -> Array:
    """Count the slots that an amount of work takes at some speed. At no speed it takes for ever."""
    slots = jnp.where(amount > 0, amount / speed, 0)
    return jnp.ceil(slots * (1 - 4 * jnp.finfo(slots.dtype).eps))


@dataclasses.dataclass(frozen=True)
class Observation:
    """The start of a slot, with N devices and M servers. Cycles are counted in millions.

    What a policy does not read is not computed.
    """

    network: Network
    slot: Whole
    access: IndexPerDevice
    """With a backhaul, the server that each device talks to, counted from 0."""
    sharers: Array
    """The number of devices that each server worked for in the last slot, (M,)."""
    senders: Array
    """The number of devices that had an upload for each server in the last slot, (M,)."""
    _scenario: TaskScenario
    _draws: Draws
    _arrival: Arrival
    _table: Tasks
    _rows: Whole

    def __repr__(self) -> str:
        names = "slot", "arrived", "size", "cycles", "deadline"
        return call_text("Observation", {name: getattr(self, name) for name in names}, brief)

    @property
    def arrived(self) -> FlagPerDevice:
        """Whether each device has a new task. Where it has none, the task's numbers are 0."""
        return self._arrival.present

    @property
    def size(self) -> PerDevice:
        """The Mbit of the new task's input."""
        return self._arrival.size

    @property
    def cycles(self) -> PerDevice:
        """The cycles that the new task needs."""
        return self._arrival.cycles

    @property
    def result(self) -> PerDevice:
        """The Mbit of the new task's result."""
        return self._arrival.result

    @property
    def deadline(self) -> IndexPerDevice:
        """The slots in which the new task must finish, this one included."""
        return jnp.where(self.arrived, self._arrival.expires - self.slot + 1, 0)

    @property
    def local_backlog(self) -> PerDevice:
        """The cycles that wait at each device's processor."""
        return self._total(lambda task: jnp.where(_is_local(task), task.left, 0))

    @property
    def uplink_backlog(self) -> PerDevice:
        """The Mbit that wait at each device's uplink."""
        return self._total(lambda task: jnp.where(task.stage == Stage.UPLINK, task.left, 0))

    @property
    def local_wait(self) -> PerDevice:
        """The slots until each device's processor is free."""
        return self._wait(_is_local, self.network.local_speed)

    def uplink_wait(self, rate: PerDevice) -> PerDevice:
        """Count the slots until each device's uplink is free, if it sends at `rate` (N,)."""
        return self._wait(lambda task: task.stage == Stage.UPLINK, rate)

    @property
    def server_backlog(self) -> Array:
        """The cycles that wait at each server, or are on their way to it, (M,)."""

        def booked(task: Tasks) -> Array:
            cycles = jnp.where(task.stage == Stage.COMPUTE, task.left, task.cycles)
            server = jnp.where(task.on_route & (task.stage <= Stage.COMPUTE), task.host, DEVICE)
            return self.network.loops.pool(server, cycles, self.network.servers, False)

        return self._total(booked)

    @property
    def server_speed(self) -> Array:
        """The cycles that each server can do in this slot, (M,). It is 0 during an outage."""
        return self._draws.service[:, 0]

    @property
    def rates(self) -> Array:
        """The Mbit that each device's link to each server can carry in this slot, (M, N).

        It is the mean over any channels, and 0 where the server is out of reach.
        """
        return by_server(self._draws.near, self.nearby.rates, self.network.servers)

    @property
    def distance(self) -> Array | None:
        """The metres from each server to each device, (M, N), if the scenario has positions."""
        return all_distances(self._scenario, self._draws)

    @property
    def reachable(self) -> Array:
        """Whether each device can use each place now, (places, N). Row 0 is the device itself."""
        nearby = self.nearby
        if self.network.backhaul is None:
            return nearby.by_place(nearby.usable, False)
        speeds = self.server_speed
        if self.network.cloud_speed is not None:
            speeds = jnp.append(speeds, self.network.cloud_speed)
        return jnp.concatenate([nearby.usable[:1], (speeds[:, None] > 0) & nearby.connected])

    @property
    def nearby(self) -> Nearby:
        """Each device's nearest servers, which in a city cost far less to look at than all M."""
        return Nearby(self.network, self.access, self._scenario, self._draws)

    def uniform(self, shape: tuple[int, ...], draw: int = 0) -> Array:
        """Return random numbers in [0, 1), new in each slot and for each `draw`."""
        return Noise(self._draws.seed, int(Stream.POLICY), self.slot).uniform(shape, draw)

    def _total(self, term: Callable[[Tasks], Array]) -> Array:
        return self.network.loops.over_rows(
            lambda task: (None, term(task), None), self._table, self._rows
        )[1]

    def _wait(self, queued: Callable[[Tasks], Array], speed: PerDevice) -> PerDevice:
        """A queue is free when its tasks have been served, or when the last of them expires."""

        def visit(task: Tasks) -> tuple[None, Array, Array]:
            slots = jnp.where(queued(task), whole_slots(task.left, speed), 0)
            return None, slots, jnp.where(queued(task), task.expires + 1 - self.slot, 0)

        _, served, expired = self.network.loops.over_rows(visit, self._table, self._rows)
        return jnp.minimum(served, expired)


def _is_local(task: Tasks) -> Array:
    return (task.stage == Stage.COMPUTE) & (task.host == DEVICE)
