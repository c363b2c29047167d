"""Where tasks come from: drawn at random, or read from a user's list.

At most one task enters the system at each device in a slot.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import entries
from todg_jax._loops import Loops
from todg_jax._node import Node
from todg_jax._types import FlagPerDevice, IndexPerDevice, PerDevice, Table, Tree, Whole
from todg_jax.world.cells import Grid
from todg_jax.world.draws import Draws
from todg_jax.world.noise import Noise, Stream
from todg_jax.world.processes import Process

_COIN_DRAW = 7
"""The draws below this belong to the process that gives the chance of a task."""


class Arrival(NamedTuple):
    """The task that enters at each device in one slot. Where none does, the numbers are 0."""

    present: FlagPerDevice
    size: PerDevice
    """The Mbit of its input."""
    cycles: PerDevice
    """The millions of cycles that it needs."""
    result: PerDevice
    """The Mbit of its result."""
    born: IndexPerDevice
    """The slot from which its clock runs. A listed task may have waited since then to enter."""
    expires: IndexPerDevice
    """The last slot in which it may finish."""

    def only_where(self, present: FlagPerDevice) -> "Arrival":
        """Keep the tasks of some devices."""
        return Arrival(present, *(jnp.where(present, values, 0) for values in self[1:]))


class Drawn(Node):
    """Tasks that come with the chance that the world's `arrivals` give, with drawn sizes."""

    size: Process
    cycles_per_bit: Process
    result: Process
    deadline: Table
    """Each device's deadline in slots."""

    def _grids(self, draws: Draws) -> list[tuple[Process, Grid]]:
        streams = Stream.TASK_SIZE, Stream.TASK_CYCLES, Stream.TASK_RESULT
        processes = self.size, self.cycles_per_bit, self.result
        return [
            (process, Grid(Noise(draws.seed, int(stream), draws.slot), draws.arrivals.shape))
            for process, stream in zip(processes, streams, strict=True)
        ]

    def start(self, draws: Draws) -> list[Tree]:
        """Return the state of each process in slot 0."""
        return [process.init(grid) for process, grid in self._grids(draws)]

    def arrival(self, states: list[Tree], draws: Draws, slots: Whole, loops: Loops) -> Arrival:
        """Return this slot's tasks, in a run that has arrivals for so many slots."""

        def draw() -> list[Array]:
            coin = Noise(draws.seed, int(Stream.ARRIVALS), draws.slot)
            comes = coin.happens(draws.arrivals.shape, _COIN_DRAW, draws.arrivals)
            pairs = zip(self._grids(draws), states, strict=True)
            values = [process.sample(state, grid) for (process, grid), state in pairs]
            return [comes.astype(jnp.int32), *values]

        comes, size, cycles_per_bit, result = loops.stored(draw)
        present = (comes > 0) & (draws.slot < slots)
        expires = draws.slot + self.deadline - 1
        tasks = Arrival(present, size, size * cycles_per_bit, result, draws.slot, expires)
        return tasks.only_where(present)

    def advance(self, states: list[Tree], arrival: Arrival, following: Draws) -> list[Tree]:
        """Return the state of each process in the following slot."""
        return [
            process.advance(state, grid)
            for (process, grid), state in zip(self._grids(following), states, strict=True)
        ]


class Listed(Node):
    """A user's tasks, sorted by device and then by time. The state is each device's next task."""

    born: Table
    deadline: Table
    size: Table
    cycles: Table
    result: Table
    first: Table
    """The place of each device's first task in the list."""
    stop: Table
    """The place after each device's last task."""

    def start(self, draws: Draws) -> IndexPerDevice:
        """Point at each device's first task."""
        return jnp.asarray(self.first)

    def arrival(self, place: IndexPerDevice, draws: Draws, slots: Whole, loops: Loops) -> Arrival:
        """Return the tasks that are due. Those listed for after the run's `slots` never are."""

        def field(values: Table) -> Array:
            return entries(jnp.asarray(values), jnp.minimum(place, len(values) - 1))

        born = field(self.born)
        present = (place < self.stop) & (born <= draws.slot) & (born < slots)
        tasks = Arrival(
            present=present,
            size=field(self.size),
            cycles=field(self.cycles),
            result=field(self.result),
            born=born,
            expires=born + field(self.deadline) - 1,
        )
        return tasks.only_where(present)

    def advance(self, place: IndexPerDevice, arrival: Arrival, following: Draws) -> IndexPerDevice:
        """Move on past the tasks that have entered."""
        return place + arrival.present
