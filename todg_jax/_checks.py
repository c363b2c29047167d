"""Validation of users' arguments. Every failure is a `ValueError` that names the argument."""

import difflib
import numbers
import operator
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_LARGEST = 1e30
"""Beyond this, float32 has no room for an amount's sums."""


def is_traced(tree: Any) -> bool:
    """Tell whether any leaf is being transformed by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def whole(name: str, value: Any, low: int = 1, high: int = 2**31 - 2**20) -> int:
    """Require a whole number from `low` to `high`. By default int32 has room to count past it."""
    if is_traced(value):
        raise ValueError(f"{name} must be a plain integer; it cannot be traced or differentiated")
    number = value.item() if getattr(value, "shape", None) == () else value
    real = isinstance(number, numbers.Real) and not isinstance(number, bool)
    if not (real and low <= number <= high and number == int(number)):
        raise ValueError(f"{name} must be a whole number from {low} to {high:,}, got {value!r}")
    return int(number)


def amount(name: str, value: Any, *, positive: bool = False, infinite: bool = False) -> Any:
    """Require a number or an array with no negative entry, and return it as floats.

    A traced value cannot raise here. A bad one becomes NaN, which the engine reports.
    """
    is_high_enough = operator.gt if positive else operator.ge
    if is_traced(value):
        value = jnp.asarray(value, float)
        return value + jnp.where(is_high_enough(value, 0), 0, jnp.nan)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array of numbers") from None
    if array.dtype.kind not in "iuf" or array.size == 0:
        raise ValueError(f"{name} must be a number or an array of numbers, got {value!r:.60}")
    array = array.astype(np.float64)
    good = is_high_enough(array, 0) & ((array <= _LARGEST) | infinite)
    if not good.all():
        rule = "above 0" if positive else "at least 0"
        if not infinite:
            rule += " and finite"
        if array.ndim == 0:
            raise ValueError(f"{name} must be {rule}, got {array:g}")
        place = [int(index) for index in np.unravel_index(np.argmin(good), good.shape)]
        raise ValueError(f"{name} must be {rule}, got {array[*place]:g} at {place}")
    return array if array.ndim else float(array)


def shaped(name: str, value: Any, *shapes: tuple[int, ...]) -> None:
    """Require a single number, or one of `shapes`."""
    if np.shape(value) not in ((), *shapes):
        allowed = "".join(f" or have shape {shape}" for shape in shapes)
        raise ValueError(f"{name} must be a single number{allowed}, got shape {np.shape(value)}")


def one_of(name: str, value: Any, options: Iterable[str]) -> str:
    """Require one of `options`, and suggest the nearest."""
    options = list(options)
    if isinstance(value, str) and value in options:
        return value
    near = difflib.get_close_matches(str(value), options, n=1)
    remedy = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(options)}"
    raise ValueError(f"unknown {name} {value!r}; {remedy}")


def memory_limit() -> float:
    """Return the bytes of main memory that this process may use."""
    try:
        import resource

        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (ImportError, ValueError, OSError):
        # Windows does not tell, so a laptop's 16 GiB is assumed.
        return 2.0**34
    # A cluster may limit each process, as `ulimit -v` and `ulimit -d` do.
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        allowed, _ = resource.getrlimit(kind)
        if allowed != resource.RLIM_INFINITY:
            total = min(total, allowed)
    try:
        # A container may have less than its machine.
        return min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def fits_in_memory(what: str, size: float, remedy: str) -> None:
    """Refuse `size` bytes before they are allocated."""
    limit = memory_limit()
    if size > limit:
        raise ValueError(
            f"{what} needs about {size / 2**30:,.0f} GiB of memory and this process may use "
            f"{limit / 2**30:.0f} GiB; {remedy}"
        )
