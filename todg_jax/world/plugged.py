"""A user's own process, fitted into a world."""

import jax.numpy as jnp
from jax import Array

from todg_jax._tracing import short_tracing_errors
from todg_jax._types import Numbers, Tree
from todg_jax.world.cells import Cells, Grid
from todg_jax.world.processes import Process

_ROUNDING = 1e-6
"""A sample may pass its maximum by this share, which float32 can add on the way."""


class Plugged(Process):
    """A wrapper that converts a process from Mbit/s, and holds it to its maximum.

    The process is always asked for all its cells, and their values are kept for the slot.
    """

    process: Process
    seconds: Numbers
    """The length of a slot."""

    def maximum(self) -> Array:
        return jnp.asarray(self.process.maximum(), float) * self.seconds

    def mean(self) -> Array:
        return jnp.asarray(self.process.mean(), float) * self.seconds

    def init(self, grid: Grid) -> tuple[Tree, Array]:
        with short_tracing_errors():
            return self._with_values(self.process.init(self._users_grid(grid)), grid)

    def advance(self, state: tuple[Tree, Array], grid: Grid) -> tuple[Tree, Array]:
        with short_tracing_errors():
            return self._with_values(self.process.advance(state[0], self._users_grid(grid)), grid)

    def sample(self, state: tuple[Tree, Array], cells: Cells) -> Array:
        return cells.pick(state[1])

    def _users_grid(self, grid: Grid) -> Grid:
        return grid._replace(units=None, seconds=self.seconds)

    def _with_values(self, state: Tree, grid: Grid) -> tuple[Tree, Array]:
        rate = jnp.asarray(self.process.sample(state, self._users_grid(grid)), float)
        try:
            most = jnp.broadcast_to(self.process.maximum(), grid.shape)
            rate = jnp.broadcast_to(rate, grid.shape)
        except ValueError:
            raise ValueError(
                f"{type(self.process).__name__}'s sample and maximum must broadcast to its cells, "
                f"{grid.shape}; got {rate.shape} and {jnp.shape(self.process.maximum())}"
            ) from None
        # Nothing can be raised in a compiled run, so a bad value becomes NaN and is reported.
        inside = (rate >= 0) & (rate <= most * (1 + _ROUNDING))
        return state, jnp.where(inside, jnp.minimum(rate, most), jnp.nan) * self.seconds
