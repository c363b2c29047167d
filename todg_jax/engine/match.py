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
from todg_jax.core.backend import Backend
from todg_jax.engine import choice, devices, trial
from todg_jax.matching.matchers import Matcher, Solvers, solver

_FAILED = -2
"""The channel of every device in a matrix that could not be matched."""
_HEAVIEST = 1e30
_LIGHTEST = 1e-30
"""Between these two, float32 has room for a weight's sums and for its share of the tolerance."""


@functools.partial(jax.jit, static_argnums=(0, 1))
def _match(matcher: Matcher, backend: Backend, weights: Array) -> Array:
    solve = solver(matcher, None, backend)

    def match_one(matrix: Array) -> Array:
        # A NaN fails this comparison too.
        sound = (matrix <= _HEAVIEST).all()
        with short_tracing_errors():
            matching = solve(jnp.where(sound & (matrix > 0), matrix, 0).T)
        return jnp.where(sound & matching.converged, matching.channel, _FAILED)

    stack = lax.stop_gradient(weights).reshape(-1, *weights.shape[-2:])
    return backend.map(match_one, stack).reshape(weights.shape[:-1])


def match(weights: ArrayLike, matcher: Matcher = "auction") -> Array:
    """Give each channel to at most one device, so that the sum of the chosen weights is greatest.

    Weights of 0 or less are never matched. Weights that float32 would blur are matched in float64.

    Args:
        weights: The worth of each of L channels to each of N devices, with shape (..., N, L).
        matcher: "auction" is within 0.1% of the best sum, and "hungarian" and "distributed" are
            exact. It may also be a `Distributed`, or your own function from one matrix to channels.

    Returns:
        Each device's channel, or -1 for none, with shape (..., N). Under `jit` nothing can be
        raised, and a matrix that fails has -2 for all its devices.

    Raises:
        ValueError: if a weight is NaN or above 1e30.
        RuntimeError: if the matcher does not converge.

    >>> match([[3.0, 2.0], [2.0, 0.0], [-1.0, 1.0]]).tolist()
    [1, 0, -1]
    """
    # Making a solver is what checks a matcher.
    solver(matcher, None, Solvers())
    array = _checked(weights)
    if array.ndim < 2:
        raise ValueError(f"weights must have shape (..., N, L), got {array.shape}")
    if array.size == 0:
        return jnp.full(array.shape[:-1], -1, jnp.int32)
    if is_traced(array):
        return choice.staged("auto", lambda backend: _match(matcher, backend, array.astype(float)))
    x64 = jax.enable_x64.value or _needs_x64(array, matcher)
    # Plain weights are matched at once, even while a caller's function is being traced.
    with jax.core.eval_context(), jax.enable_x64(x64), _off_a_failed_gpu():
        backend = choice.for_default_device()
        channel = np.asarray(_match(matcher, backend, jnp.asarray(array, float)))
    if (channel == _FAILED).any():
        raise RuntimeError(f"matcher {matcher!r} did not converge; try matcher='hungarian'")
    return jnp.asarray(channel)


def _off_a_failed_gpu() -> contextlib.AbstractContextManager:
    if devices.has_accelerator() and trial.best_form(devices.default_devices()[:1]) is None:
        return devices.off_gpus()
    return contextlib.nullcontext()


def _checked(weights: ArrayLike) -> np.ndarray | Array:
    if is_traced(weights):
        return jnp.asarray(weights)
    weights = np.asarray(weights)
    if weights.dtype.kind not in "iuf" or not weights.max(initial=0) <= _HEAVIEST:
        raise ValueError("weights must be numbers up to 1e30, or -inf; NaN is not allowed")
    if weights.dtype.kind in "iu" and weights.max(initial=0) > 2**53:
        raise ValueError("whole weights must be at most 2**53, which float64 holds exactly")
    return weights


def _needs_x64(weights: np.ndarray | Array, matcher: Matcher) -> bool:
    """Tell whether rounding the weights to float32 could spoil their matching."""
    if weights.dtype.kind == "f" and weights.dtype.itemsize <= 4:
        return False
    # The auction's tolerance covers the rounding, but not a weight that underflows.
    return matcher != "auction" or bool(((weights > 0) & (weights < _LIGHTEST)).any())
