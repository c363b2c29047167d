"""Living with JAX's tracing."""

import contextlib
import functools
import traceback
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import errors, lax

from todg_jax._checks import is_traced
from todg_jax._types import Tree

T = TypeVar("T")

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "contextlib", "todg_jax")
_REMEDIES: dict[type | tuple[type, ...], str] = {
    errors.TracerBoolConversionError: (
        "Python's if, and, or, min or max cannot test a traced value; use jnp.where, &, |, "
        "jnp.minimum or jnp.maximum"
    ),
    errors.TracerArrayConversionError: (
        "NumPy cannot take a traced value; use jax.numpy, as in jnp.maximum for np.maximum, and "
        "jnp.asarray(table)[index] for a lookup"
    ),
    (
        errors.TracerIntegerConversionError,
        errors.ConcretizationTypeError,
        errors.NonConcreteBooleanIndexError,
    ): (
        "a traced value has no plain number yet; use jnp functions and jnp.where, and declare a "
        "field that sets a size as int or with todg_jax.static()"
    ),
}


@contextlib.contextmanager
def short_tracing_errors() -> Iterator[None]:
    """Turn JAX's complaint about a plug-in's code into its line and the remedy."""
    try:
        yield
    except (errors.JAXTypeError, errors.JAXIndexError) as error:
        remedy = next((text for kind, text in _REMEDIES.items() if isinstance(error, kind)), None)
        users_frames = [
            (frame, line)
            for frame, line in traceback.walk_tb(error.__traceback__)
            if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES
        ]
        if remedy is None or not users_frames:
            raise
        (place,) = traceback.StackSummary.extract(iter(users_frames[-1:]))
        function = users_frames[-1][0].f_code.co_qualname
        where = f"{place.filename}, line {place.lineno}, in {function}"
        raise ValueError(f"{where}: `{place.line}`: {remedy}") from None


def traced_once(*static: int) -> Callable[[T], T]:
    """Keep a function's trace for all later calls with these shapes, in any program.

    The function must call no code of the user's, since it is compiled even in a stepwise run.
    """

    def decorate(function: Callable) -> Callable:
        compiled = jax.jit(function, static_argnums=static, inline=True)

        @functools.wraps(function)
        def call(*arguments: Tree, **keywords: Tree) -> Tree:
            with jax.disable_jit(False):
                return compiled(*arguments, **keywords)

        return call

    return decorate  # type: ignore[return-value]


def is_stepwise() -> bool:
    """Tell whether the caller has asked for plain values, with `jax.disable_jit()`."""
    return bool(jax.config.values["jax_disable_jit"])


def each(function: Callable[[jax.Array], jax.Array], rows: jax.Array) -> jax.Array:
    """Map a function that calls a policy over some rows, as `vmap` does.

    Under `jax.disable_jit()` it takes them one by one, so that the policy sees plain values.
    """
    if is_stepwise() and not is_traced(rows):
        return jnp.stack([function(row) for row in rows])
    return jax.vmap(function)(rows)


def is_staged(tree: Tree) -> bool:
    """Tell whether work on `tree` would join a caller's program instead of running now."""
    # Under `jit` even an operation on a constant gives a tracer.
    return is_traced((tree, lax.neg(np.int32(0))))


def numpy_for(tree: Tree) -> ModuleType:
    """Return `jax.numpy` for staged work, or else NumPy: JAX would compile each operation."""
    return jnp if is_staged(tree) else np


def is_key(leaf: object) -> bool:
    """Tell whether a leaf is a typed PRNG key."""
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def is_real(leaf: jax.Array | np.ndarray) -> bool:
    """Tell whether an array holds floats."""
    return jax.dtypes.issubdtype(leaf.dtype, np.floating)


def as_arrays(tree: T) -> T:
    """Give every leaf one fixed type, so that 50 and 50.0 run the same program."""
    real = jax.dtypes.canonicalize_dtype(float)

    def convert(leaf: float | jax.Array | np.ndarray) -> jax.Array | np.ndarray:
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        if is_key(array) or array.dtype == np.uint32:  # Either kind of PRNG key.
            return array
        if array.dtype.kind in "iu" and type(leaf) is not int:
            return array.astype(np.int32)
        # A JAX array may have a weak type, which would compile a program of its own.
        is_settled = array.dtype == real and not hasattr(array, "weak_type")
        if (type(leaf) is int or array.dtype.kind == "f") and not is_settled:
            return array.astype(real)
        return array

    return jax.tree.map(convert, tree)


def on_host(tree: T) -> T:
    """Apply `as_arrays`, and leave no leaf tied to a device."""

    def fetch(leaf: jax.Array | np.ndarray) -> jax.Array | np.ndarray:
        if not is_key(leaf):
            return np.asarray(leaf)
        data = jax.device_put(np.asarray(jax.random.key_data(leaf)))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))

    return jax.tree.map(fetch, as_arrays(tree))
