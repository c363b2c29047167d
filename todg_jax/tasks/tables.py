"""Operations on the table of tasks, in the forms that a CPU's vectors do best."""

import jax.numpy as jnp
from jax import Array, lax

from todg_jax._arrays import entries

FEW = 8
"""Up to so many cases, comparing with each beats going through the devices one by one."""


def lookup(values: Array, index: Array) -> Array:
    """Return `values[index]`, or 0 where the index is out of range."""
    if len(values) > FEW:
        inside = (index >= 0) & (index < len(values))
        return jnp.where(inside, entries(values, jnp.clip(index, 0, len(values) - 1)), 0)
    found = jnp.zeros(index.shape, values.dtype)
    for place, value in enumerate(values):
        found = jnp.where(index == place, value, found)
    return found


def one_hot(index: Array, cases: int) -> list[Array]:
    """Return an array for each case, with 1 where the index names it."""
    return [(index == case).astype(jnp.int32) for case in range(cases)]


def blend(mask: Array, new: Array, old: Array) -> Array:
    """Return `new` where an integer mask is -1, and `old` where it is 0.

    For `where` LLVM would write a masked store, which takes ten times as long on AMD.
    """
    bits = jnp.dtype(f"int{8 * old.dtype.itemsize}")
    new_bits = lax.bitcast_convert_type(new.astype(old.dtype), bits)
    old_bits = lax.bitcast_convert_type(old, bits)
    return lax.bitcast_convert_type(old_bits ^ ((old_bits ^ new_bits) & mask), old.dtype)
