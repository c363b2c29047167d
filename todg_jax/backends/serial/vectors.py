"""The CPU's vectors, and how to keep a loop over devices inside them.

XLA compiles an array operation to a loop, and LLVM gives that loop vector instructions. What does
not fill a last vector is left to scalar code, in which one device costs nearly as much as a whole
vector of them. With AVX-512 it is enough to pad the result, since a mask then skips the absent
devices. Without it, LLVM answers a padded loop by making all of it scalar.
"""

import functools
import importlib
import os
import re
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import round_up
from todg_jax._loops import Loops

WIDE_LANES = 16
"""The float32 numbers in a vector of AVX-512."""
NARROW_LANES = 8
"""The float32 numbers in a vector of AVX2, or in two of ARM's NEON."""


@functools.cache
def instruction_set() -> str:
    """Name the widest vector instructions that XLA may use on this CPU."""
    features = importlib.import_module("numpy._core._multiarray_umath").__cpu_features__
    limit = re.search(r"--xla_cpu_max_isa=(\w+)", os.environ.get("XLA_FLAGS", ""))
    held_back = limit is not None and limit[1].upper() in ("SSE4_2", "AVX", "AVX2")
    if features.get("AVX512F") and not held_back:
        return "AVX-512"
    if features.get("AVX2"):
        return "AVX2"
    if features.get("ASIMD"):
        return "NEON"
    return "other"


def cpu_lanes() -> int:
    """Return the number of devices that this CPU's loops should take at a time."""
    if instruction_set() == "AVX-512":
        return WIDE_LANES
    return NARROW_LANES


def in_whole_vectors(values: Array, filler: int = 0) -> Array:
    """Fill the last axis up to whole wide vectors, which are whole narrow ones too."""
    *others, size = values.shape
    added = [(0, 0)] * len(others) + [(0, round_up(size, WIDE_LANES) - size)]
    return jnp.pad(values, added, constant_values=filler)


def without_remainder(compute: Callable[[], Array], columns: int, loops: Loops) -> Array:
    """Compute a table of so many columns in whole narrow vectors, with no mask.

    One loop computes the columns that fill whole vectors. A second computes the last vector's worth
    of columns, and so repeats a few. XLA moves each slice into the work that comes before it.
    """
    remainder = columns % NARROW_LANES
    if remainder == 0 or columns < NARROW_LANES:
        return loops.stored(compute)

    def overlapping_parts() -> tuple[Array, Array]:
        table = compute()
        return table[..., :-remainder], table[..., -NARROW_LANES:]

    first, last = loops.stored(overlapping_parts)
    return loops.stored(lambda: jnp.concatenate([first, last[..., -remainder:]], axis=-1))
