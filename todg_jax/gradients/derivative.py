"""The derivative rule of `simulate`. Forward values are always those of the real system."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from todg_jax._checks import fits_in_memory, is_traced, one_of, whole
from todg_jax._tracing import is_real, is_staged
from todg_jax._types import Tree
from todg_jax.fluid.result import Result
from todg_jax.gradients import directions as designs
from todg_jax.gradients import uneven
from todg_jax.gradients.audit import Audit
from todg_jax.gradients.slopes import Run, Slopes, chosen_steps
from todg_jax.gradients.watching import WatchedResult, watched

DIRECTIONS = 64
MOST_DIFFERENCES = 256
_BYTES_PER_ENTRY = 32
"""In each simulation of a slope: its direction, its move, its inputs, and copies of those."""
_BYTES_PER_JOB = 10_000


class Estimator(NamedTuple):
    """How the user wants slopes to be measured."""

    directions: int | None
    """None for a difference in each entry."""
    steps: tuple[tuple[str | None, float], ...]

    @classmethod
    def of(
        cls, gradient: str, step: float | Mapping[str, float] | None, directions: int
    ) -> "Estimator":
        count = whole("directions", directions)
        method = one_of("gradient", gradient, ("difference", "random", "pathwise"))
        return cls(None if method == "difference" else count, tuple(chosen_steps(step).items()))


class _Outbox:
    """Where the derivative rule leaves its audit, since it can return nothing but arrays."""

    audit: Audit | None = None


def differentiable(
    run: Run, estimator: Estimator, inputs: Tree, seeds: np.ndarray | Array
) -> Result:
    """The result at a job's `inputs`, under any transformation."""
    leaves, structure = jax.tree.flatten(inputs)
    outbox = _Outbox()
    result = _simulate(run, estimator, structure, outbox, leaves, seeds)
    if is_traced(result.fault):
        return result
    result = jax.device_put(result.check())
    if outbox.audit is None or not outbox.audit.moved.any():
        return result
    return WatchedResult(result, outbox.audit.of_measure)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2, 3))
def _simulate(
    run: Run,
    estimator: Estimator,
    structure: Tree,
    outbox: _Outbox,
    leaves: list[Array],
    seeds: Array,
) -> Result:
    return run([structure.unflatten(leaves)], seeds)[0]


@functools.partial(_simulate.defjvp, symbolic_zeros=True)
def _simulate_jvp(
    run: Run,
    estimator: Estimator,
    structure: Tree,
    outbox: _Outbox,
    primals: tuple[list[Array], Array],
    tangents: tuple,
) -> tuple[Result, Result]:
    leaves, seeds = _first_order(primals) if is_traced(primals) else primals
    moving = {
        place: tangent
        for place, tangent in enumerate(tangents[0])
        if not isinstance(tangent, SymbolicZero) and is_real(leaves[place])
    }
    centre = run([structure.unflatten(leaves)], seeds)[0]
    concrete = not is_staged((leaves, seeds))
    centre = jax.device_put(centre.check()) if concrete else centre
    outputs, shape = jax.tree.flatten(centre)
    found: list = [np.zeros(x.shape, x.dtype if is_real(x) else jax.dtypes.float0) for x in outputs]
    if moving:
        slopes = Slopes(
            run, structure.unflatten(leaves), seeds, centre, list(moving), dict(estimator.steps)
        )
        design = _design(estimator, slopes)
        changes, step = uneven.measure(slopes, design)
        real = {place: change for place, change in enumerate(changes) if change is not None}
        moves = list(moving.values())
        if concrete:
            audit = outbox.audit = Audit(slopes, design, step, changes)
            moves = watched(moves, forward=audit.note_tangents)
        parts = _weighted(design, step.span, moves, list(real.values()))
        if concrete:
            parts = watched(parts, backward=audit.of_outputs)
        for place, part in zip(real, parts, strict=True):
            found[place] = part
    return centre, jax.tree.unflatten(shape, found)


@jax.jit
def _weighted(
    design: designs.Design, span: Array, tangents: list[Array], changes: list[Array]
) -> list[Array]:
    weights = design.weights(jnp.concatenate([tangent.ravel() for tangent in tangents]) / span)
    return [jnp.tensordot(weights, change, 1, precision="highest") for change in changes]


@jax.custom_jvp
def _first_order(primals: Tree) -> Tree:
    return primals


@_first_order.defjvp
def _refuse(primals: Tree, tangents: Tree) -> Tree:
    raise ValueError(
        "simulate has no second derivative, since its slopes are themselves noisy differences; "
        "take differences of jax.grad at points well apart, or fit a curve to a sweep"
    )


def _require_memory(slopes: Slopes, directions: int) -> None:
    entries = slopes.values.size
    # There are only so many orthogonal directions, and no more are drawn.
    simulations = 2 * min(directions, 2 * entries)
    result = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(slopes.centre))
    fits_in_memory(
        f"a slope in {entries:,} parameters along {directions:,} directions",
        simulations * (_BYTES_PER_JOB + _BYTES_PER_ENTRY * entries + 3.0 * result),
        "use fewer directions or seeds",
    )


def _design(estimator: Estimator, slopes: Slopes) -> designs.Design:
    if estimator.directions is not None:
        _require_memory(slopes, estimator.directions)
        return designs.at_random(
            slopes.network, slopes.shapes, slopes.seeds[0], estimator.directions
        )
    if (count := slopes.values.size) > MOST_DIFFERENCES:
        raise ValueError(
            f"differences over {count} parameters would take {2 * count} simulations, and the "
            f"limit is {MOST_DIFFERENCES} parameters; use gradient='random', whose cost "
            "directions sets, or differentiate a scale such as arrival_scale"
        )
    return designs.one_by_one(count)
