"""Small operations on arrays that cost less than their usual spellings."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

T = TypeVar("T")


def row(array: ArrayLike, index: ArrayLike, axis: int = 0) -> Array:
    """Return `array[index]` for an index known to be in range. Unsigned, it needs fewer checks."""
    return lax.dynamic_index_in_dim(jnp.asarray(array), jnp.uint32(index), axis, keepdims=False)


def with_row(array: Array, index: ArrayLike, value: ArrayLike) -> Array:
    """Return `array.at[index].set(value)` without a scatter, which a CPU kernel cannot hold."""
    value = jnp.asarray(value, array.dtype)
    return lax.dynamic_update_index_in_dim(array, value, jnp.uint32(index), 0)


def write_rows(start: ArrayLike, table: Array, rows: Array) -> Array:
    """Return a table with some rows written over it from `start` on."""
    return lax.dynamic_update_slice_in_dim(table, rows.astype(table.dtype), start, 0)


def entries(array: Array, *indices: ArrayLike) -> Array:
    """Return `array[indices]` for indices known to be in range."""
    if any(map(jnp.ndim, indices)):
        return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return lax.dynamic_slice(array, [*map(jnp.uint32, indices)], [1] * len(indices)).reshape(())


def larger(a: ArrayLike, b: ArrayLike) -> Array:
    """Take the maximum in one instruction, which passes on a NaN in `a` only."""
    return jnp.where(jnp.greater(b, a), b, a)


def smaller(a: ArrayLike, b: ArrayLike) -> Array:
    """Take the minimum in one instruction, which passes on a NaN in `a` only."""
    return jnp.where(jnp.less(b, a), b, a)


def round_up(size: int, multiple: int) -> int:
    """Return the least multiple of `multiple` that is at least `size`."""
    return size + -size % multiple


def ratio(above: ArrayLike, below: ArrayLike) -> Array:
    """Return `above / below`, and 0 where `below` is 0."""
    return jnp.where(jnp.equal(below, 0), 0, jnp.divide(above, below))


def select(condition: Array, chosen: T, other: T) -> T:
    """Apply `where` to the leaves of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
