"""The public `match`."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from todg_jax._checks import is_traced
from todg_jax._tracing import short_tracing_errors
from todg_jax._types import Flag
from todg_jax.core.backend import Backend
from todg_jax.engine import choice, devices, trial
from todg_jax.matching.matchers import Matcher, Solvers, solver

_FAILED = -2
_HEAVIEST = 1e30


@functools.partial(jax.jit, static_argnums=(0, 1))
def _match(matcher: Matcher, backend: Backend, weights: Array) -> Array:
    solve = solver(matcher, None, backend)

    def match_one(matrix: Array) -> Array:
        sound: Flag = (matrix <= _HEAVIEST).all()
        with short_tracing_errors():
            found = solve(jnp.where(sound & (matrix > 0), matrix, 0).T)
        return jnp.where(sound & found.converged, found.channel, _FAILED)

    stack = lax.stop_gradient(weights).reshape(-1, *weights.shape[-2:])
    return backend.map(match_one, stack).reshape(weights.shape[:-1])


def match(weights: ArrayLike, matcher: Matcher = "auction") -> Array:
    """Maximum-weight matching: weights (..., N, L) to each device's channel (..., N), or -1.

    Weights <= 0 and -inf are never matched. A NaN or a weight above 1e30 raises `ValueError`, and a
    matcher that does not converge `RuntimeError`. Under `jit` nothing can be raised, and that
    matrix's channels are all -2. Weights that float32 would blur are matched in float64.

    >>> match([[3.0, 2.0], [2.0, 0.0], [-1.0, 1.0]]).tolist()
    [1, 0, -1]
    """
    solver(matcher, None, Solvers())
    array = jnp.asarray(weights) if is_traced(weights) else _checked(np.asarray(weights))
    if array.ndim < 2:
        raise ValueError(f"weights must have shape (..., N, L), got {array.shape}")
    if array.size == 0:
        return jnp.full(array.shape[:-1], -1, jnp.int32)
    if is_traced(array):
        return choice.staged("auto", lambda backend: _match(matcher, backend, array.astype(float)))
    with (
        jax.core.eval_context(),
        jax.enable_x64(jax.enable_x64.value or _needs_x64(array, matcher)),
        _off_a_failed_gpu(),
    ):
        backend = choice.for_default_device()
        channel = np.asarray(_match(matcher, backend, jnp.asarray(array, float)))
    if (channel == _FAILED).any():
        raise RuntimeError(f"matcher {matcher!r} did not converge; try matcher='hungarian'")
    return jnp.asarray(channel)


def _off_a_failed_gpu() -> contextlib.AbstractContextManager:
    if devices.has_accelerator() and trial.best_form(devices.default_devices()[:1]) is None:
        return devices.off_gpus()
    return contextlib.nullcontext()


def _checked(weights: np.ndarray) -> np.ndarray:
    if weights.dtype.kind not in "iuf" or not weights.max(initial=0) <= _HEAVIEST:
        raise ValueError("weights must be numbers up to 1e30, or -inf; NaN is not allowed")
    if weights.dtype.kind in "iu" and weights.max(initial=0) > 2**53:
        raise ValueError("whole weights must be at most 2**53, which float64 holds exactly")
    return weights


def _needs_x64(weights: np.ndarray | Array, matcher: Matcher) -> bool:
    """The auction's tolerance covers rounding to float32, but not a weight that underflows."""
    if weights.dtype.kind == "f" and weights.dtype.itemsize <= 4:
        return False
    return matcher != "auction" or bool(((weights > 0) & (weights < 1e-30)).any())
