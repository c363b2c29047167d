"""Sorting in time that is linear in the length, in forms that the CPU's single kernel can hold."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from todg_jax._arrays import entries, row, with_row
from todg_jax._loops import Loops
from todg_jax._types import Whole

_DIGIT_BITS = 8
"""Real numbers are sorted by so many bits at a time."""


def _in_lock_step(loops: Loops) -> bool:
    """Tell whether XLA may sort and scatter. A run that goes by itself is a kernel, and cannot."""
    return loops.block is not None


def moved(values: Array, position: Array, loops: Loops) -> Array:
    """Put each value in its position. No two have the same one."""
    blank = jnp.zeros_like(values)
    if _in_lock_step(loops):
        return blank.at[position].set(values, unique_indices=True)

    def move(i: Whole, moved: Array) -> Array:
        return with_row(moved, row(position, i), row(values, i))

    return lax.fori_loop(0, len(values), move, blank)


class Grouped(NamedTuple):
    """Some members, sorted by their group and then by their index."""

    position: Array
    """Where each member stands."""
    starts: Array
    """Where each group begins, and at last where all end."""

    @classmethod
    def by(cls, group: Array, groups: int, loops: Loops) -> "Grouped":
        """Sort members by their groups, which count from 0."""
        if _in_lock_step(loops):
            sizes = jnp.zeros(groups, jnp.int32).at[group].add(1)
            order = jnp.argsort(group, stable=True)
            position = moved(jnp.arange(len(group), dtype=jnp.int32), order, loops)
            return cls(position, jnp.pad(jnp.cumsum(sizes, dtype=jnp.int32), (1, 0)))

        # A turn writes first, and then reads for the next. The other way, XLA copies all sizes.
        def count(member: Whole, so_far: tuple[Array, Array, Whole]) -> tuple[Array, Array, Whole]:
            sizes, places, place = so_far
            sizes = with_row(sizes, row(group, member), place + 1)
            return sizes, with_row(places, member, place), row(sizes, row(group, member + 1))

        nothing = jnp.zeros(groups, jnp.int32), jnp.zeros_like(group), jnp.int32(0)
        sizes, places, _ = lax.fori_loop(jnp.int32(0), len(group), count, nothing)
        _, ends = lax.scan(lambda end, size: (end + size, end + size), jnp.int32(0), sizes)
        starts = jnp.pad(ends, (1, 0))
        return cls(entries(starts, group) + places, starts)

    def order(self, loops: Loops) -> Array:
        """List the members group by group."""
        return moved(jnp.arange(len(self.position), dtype=jnp.int32), self.position, loops)


def descending(values: Array, loops: Loops) -> Array:
    """List the indices of real numbers from the greatest to the least. The lower wins a tie."""
    values = lax.stop_gradient(values)
    if _in_lock_step(loops):
        return jnp.argsort(-values, stable=True).astype(jnp.int32)
    # This is a radix sort. Read as whole numbers, the bits of positive floats rise with their
    # values, and those of negative ones fall.
    width = 8 * values.dtype.itemsize
    bits = lax.bitcast_convert_type(jnp.abs(values), f"uint{width}")
    middle = jnp.array(2 ** (width - 1), bits.dtype)
    keys = loops.stored(lambda: jnp.where(values < 0, middle + bits, middle - bits))

    def sort_by_digit(place: Whole, order: Array) -> Array:
        digits = entries(keys, order) >> (place * _DIGIT_BITS).astype(keys.dtype)
        digits = (digits % 2**_DIGIT_BITS).astype(jnp.int32)
        return moved(order, Grouped.by(digits, 2**_DIGIT_BITS, loops).position, loops)

    unsorted = jnp.arange(len(values), dtype=jnp.int32)
    return lax.fori_loop(0, width // _DIGIT_BITS, sort_by_digit, unsorted)
