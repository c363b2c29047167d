"""Central differences along given directions, on common random numbers."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jaxtyping import Int8

from todg_jax._tracing import is_real, is_staged, numpy_for
from todg_jax.fluid.result import Result
from todg_jax.gradients.steps import Step

Evaluate = Callable[[Sequence[Array]], list[Result]]
"""From some vectors of parameters to the result at each."""
Directions = Int8[Array, "directions parameters"]
"""In each row, 1 or -1 for the entries that move."""


class Differences(NamedTuple):
    changes: list[Array | None]
    """For each real leaf of a result, (directions, ...): its change over each direction's span."""
    flat: Array
    """For each direction, whether one of its ends changed nothing at all."""


def _like(leaf: Array | np.ndarray, model: Array) -> Array:
    """A histogram with the bins of another."""
    if leaf.shape == model.shape:
        return leaf  # type: ignore[return-value]
    leaf = leaf[tuple(map(slice, model.shape))]
    return np.pad(leaf, [(0, b - a) for a, b in zip(leaf.shape, model.shape, strict=True)])  # type: ignore[return-value]


def differences(
    evaluate: Evaluate, centre: Result, values: Array, step: Step, directions: Directions
) -> Differences:
    """Move `values` forwards and backwards along each direction.

    An end that fails lies past a limit, and the difference is then taken from the centre.
    """
    xp = numpy_for((centre, values, step, directions))
    signs = xp.concatenate([directions, -directions])
    moves = signs * xp.where(signs > 0, step.up, step.down)
    if xp is np:
        centre, runs = jax.device_get(centre), evaluate(list(values + moves))
        ends = jax.tree.map(
            lambda model, *leaves: np.stack([_like(x, model) for x in leaves]), centre, *runs
        )
    else:
        ends = jax.vmap(lambda point: evaluate([point])[0])(values + moves)
    with np.errstate(all="ignore"):
        return _compared(ends, centre, moves, (abs(directions) * step.span).sum(1))


def _compared(ends: Result, centre: Result, moves: Array, spans: Array) -> Differences:
    xp, failed = numpy_for(ends), (ends.fault > 0).any(1)
    reached = xp.where(failed, 0, abs(moves).sum(1)).reshape(2, -1).sum(0)
    stretch = spans / reached

    def change(leaf: Array, middle: Array) -> Array:
        above, below = xp.split(xp.where(failed.reshape(-1, *[1] * middle.ndim), middle, leaf), 2)
        # An infinite delay bound has no slope, and a NaN here would spread to every other one.
        found = xp.where(xp.isinf(above) | xp.isinf(below), 0, above - below)
        return found * stretch.reshape(-1, *[1] * middle.ndim)

    same = [
        (getattr(ends, name) == getattr(centre, name)).all(1)
        for name in ("utility", "delay_mean", "backlog")
    ]
    flat = (xp.stack(same).all(0) & (moves != 0).any(1)).reshape(2, -1).any(0)
    pairs = zip(jax.tree.leaves(ends), jax.tree.leaves(centre), strict=True)
    return Differences([change(*pair) if is_real(pair[1]) else None for pair in pairs], flat)


def adaptive(
    measure: Callable[[Step], Differences], directions: Directions, first: Step, wider: Step | None
) -> tuple[Differences, Step]:
    """Differences, and the step that they took: the `wider` one for entries that were flat."""
    found = measure(first)
    if wider is None:
        return found, first
    flat = (found.flat[:, None] & (directions != 0)).any(0)
    step = jax.tree.map(functools.partial(numpy_for(flat).where, flat), wider, first)
    needed = (step.span != first.span).any()
    if is_staged(needed):
        return lax.cond(needed, lambda: measure(step), lambda: found), step
    return (measure(step) if needed else found), step
