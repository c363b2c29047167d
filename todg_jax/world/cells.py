"""Which cells of a process are wanted: all of them, or only some of the links.

Arrivals and send limits have cells (N,), service (M, K) and links (R, L, N), with a row for
each of a device's seats. Devices come last so that they fill the vector lanes. A process's
parameters broadcast against its cells.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import row
from todg_jax._loops import PLAIN_LOOPS, Loops
from todg_jax._types import Distances, Numbers, Whole
from todg_jax.world.noise import Noise, to_unit

_FIRST_FREE_DRAW = 16
"""The draws below this one are kept for the built-in processes."""


class Grid(NamedTuple):
    """All the cells of a process."""

    noise: Noise
    shape: tuple[int, ...]
    units: Array | None = None
    """The cells' random numbers, if they have been drawn already."""
    distance: Distances | None = None
    """The metres from each server to each device, if there are positions."""
    seconds: Numbers = 1.0
    """The length of a slot."""
    loops: Loops = PLAIN_LOOPS
    renewed: Array | bool = False
    """The links whose seat has just gone to another server. They must forget their past."""

    @property
    def slot(self) -> Whole:
        return self.noise.slot

    def pick(self, values: Numbers) -> Array:
        """Return an array that broadcasts against all cells, since all are wanted."""
        return jnp.asarray(values)

    def uniform(self, draw: int = 0) -> Array:
        """Return a number in [0, 1) for each cell, new in each slot and for each `draw`."""
        if self.units is not None and draw == 0:
            return self.units
        # A process of the user's may sit inside a built-in one, whose draws must not be its own.
        return self.noise.uniform(self.shape, _FIRST_FREE_DRAW + draw)


class Links(NamedTuple):
    """Each device's links to one server: over all channels (L, N), or over one of its own (N,).

    The server's seat is one for all devices or, with their own channels, one for each.
    """

    noise: Noise
    shape: tuple[int, ...]
    """The shape of all the cells, wanted or not."""
    seat: Array
    channel: Array | None
    word: Array
    """The links' random bits."""
    distance: Array | None

    def pick(self, values: Numbers) -> Array:
        """Return these links' entries of an array that broadcasts against all cells."""
        values = jnp.asarray(values)
        if values.ndim < 3:
            return values
        seats, channels, devices = values.shape
        # An axis of length 1 is broadcast. A row is read where one serves, as a gather is slow.
        seat = self.seat if seats > 1 else 0
        if self.channel is None:
            return row(values, seat)
        if channels == 1 and jnp.ndim(seat) == 0:
            return row(values, seat)[0]
        device = jnp.arange(len(self.channel), dtype=jnp.int32) % devices
        channel = self.channel if channels > 1 else 0
        return values.at[seat, channel, device].get(mode="promise_in_bounds")

    def uniform(self) -> Array:
        """Return these links' random numbers in [0, 1)."""
        return to_unit(self.word)


Cells: TypeAlias = Grid | Links
"""The cells that are wanted in one slot. A process reads them with `pick` and `uniform`."""
