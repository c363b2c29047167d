"""The loops whose best form depends on the hardware. A backend may override these plain ones."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from todg_jax._arrays import round_up
from todg_jax._types import Flag, Tree, Whole

T = TypeVar("T")
Visit = Callable[[Tree], tuple[Tree, Tree, Tree]]
"""From a row to its new values or None, some terms to sum, and some values of at least 0."""
FEW_GROUPS = 128
"""Up to so many groups, comparing each value's group with them all beats going to its own."""


@dataclasses.dataclass(frozen=True)
class Loops:
    """These take every term at once, which suits `vmap` and any accelerator."""

    block: ClassVar[int | None] = None
    """The slots that runs in lock step play at a time, or None for a run that goes by itself."""

    def whole_blocks(self, slots: int) -> int:
        """Count the rows that a table needs to record so many slots."""
        return round_up(slots, self.block or 1)

    def longest(self, count: Whole) -> Whole:
        """Return the greatest of a number over the runs that go in lock step."""
        return count

    def stored(self, compute: Callable[[], T]) -> T:
        """Return the result of `compute`, which is used often enough to be worth storing."""
        return compute()

    def in_lanes(self, values: Array) -> Array:
        """Return a vector, perhaps with zeros at its end."""
        return values

    def in_vectors(self, compute: Callable[[], Array], columns: int) -> Array:
        """Return the result of `compute`, a costly table with so many entries on its last axis."""
        return compute()

    def when(self, due: Flag, compute: Callable[[], T], otherwise: T) -> T:
        """Return the result of `compute` if it is due."""
        return lax.cond(due, compute, lambda: otherwise)

    def repeat(self, count: int, body: Callable[[Whole, T], T], value: T) -> T:
        """Apply `value = body(i, value)` for each i below `count`."""
        return lax.fori_loop(0, count, body, value, unroll=16)

    def total(self, count: int, term: Callable[[Whole], Array]) -> Array:
        """Return the sum of `term(i)` for each i below `count`."""
        terms = jax.vmap(term)(jnp.arange(count, dtype=jnp.int32))
        return terms.sum(0, dtype=terms.dtype)

    def over_rows(self, visit: Visit, table: Tree, rows: Whole) -> tuple[Tree, Tree, Tree]:
        """Visit the first rows of some arrays. Return the new table, the sums and the maxima."""
        new, terms, values = jax.vmap(visit)(table)

        def in_use(stack: Array, otherwise: Array | int = 0) -> Array:
            used = lax.broadcasted_iota(jnp.int32, stack.shape, 0) < rows
            return jnp.where(used, stack, otherwise)

        sums = jax.tree.map(lambda stack: in_use(stack).sum(0, stack.dtype), terms)
        maxima = jax.tree.map(lambda stack: in_use(stack).max(0), values)
        if new is not None:
            table = jax.tree.map(in_use, new, table)
        return table, sums, maxima

    def add_at(self, totals: Array, index: Array, values: Array, rows: Whole) -> Array:
        """Add a table of values to entries of a vector. Values past so many rows must be 0."""
        return totals.at[index].add(values.astype(totals.dtype), mode="clip")

    def count(self, values: Array) -> Whole:
        """Return the sum of a vector of whole numbers."""
        return values.sum(dtype=values.dtype)

    def largest(self, values: Array) -> Whole:
        """Return the greatest of a vector of whole numbers."""
        return values.max()

    def sum_rows(self, table: Array) -> Array:
        """Return the sum over a table's first axis, for a run's report."""
        return table.sum(0)

    def pool(self, group: Array, values: Array, groups: int, greatest: bool) -> Array:
        """Return each group's sum, or greatest, of values of at least 0. Group -1 is none."""
        if groups > FEW_GROUPS:
            place = jnp.zeros(groups, values.dtype).at[jnp.where(group < 0, groups, group)]
            if greatest:
                return place.max(values, mode="drop")
            return place.add(values, mode="drop")
        table = jnp.where(group == jnp.arange(groups)[:, None], values, 0)
        if greatest:
            return table.max(1)
        return table.sum(1)


PLAIN_LOOPS = Loops()
