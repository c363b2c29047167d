"""Places in the stream of all the data that has ever joined a queue.

A FIFO queue is the stretch of that stream between its head and its tail. The ledger compares
positions to learn when the data that leaves had joined.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import entries, row, with_row
from todg_jax._sums import LongSum
from todg_jax._types import Whole

Position = LongSum
"""A place in the stream. With twice a float's digits, a small task keeps its size behind a large
one, and late in a long run."""


def ring_row(slot: Array, window: int) -> Array:
    """Return a slot's row in a table that keeps the last `window` slots. Slots can be below 0."""
    return jnp.uint32(slot + window) % window


class Marks(NamedTuple):
    """Where each queue's tail stood at the end of each of the last `window` slots.

    What joined in slot t, its *piece*, lies between the marks of slots t - 1 and t.
    """

    high: Array
    low: Array

    @property
    def window(self) -> int:
        """The number of slots whose marks are kept."""
        return len(self.high)

    def of(self, slot: Array, queue: Array | None = None) -> Position:
        """Return the mark of a slot at each queue, or at the given ones."""
        place = ring_row(slot, self.window)
        if queue is None and not place.ndim:
            return Position(row(self.high, place), row(self.low, place))
        if queue is None:
            queue = jnp.arange(self.high.shape[1], dtype=jnp.int32)
        return Position(*(entries(part, jnp.int32(place), queue) for part in self))

    def including(self, slot: Whole, tail: Position) -> "Marks":
        """Return the marks with this slot's in place of the oldest."""
        place = ring_row(slot, self.window)
        return Marks(with_row(self.high, place, tail.high), with_row(self.low, place, tail.low))
