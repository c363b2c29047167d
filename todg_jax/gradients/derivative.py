"""The derivative rule of `simulate`. Forward values are always those of the real system."""

import dataclasses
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
from todg_jax.core.job import Inputs
from todg_jax.core.result import BaseResult
from todg_jax.gradients import uneven
from todg_jax.gradients.audit import Audit
from todg_jax.gradients.directions import Design, at_random, one_by_one
from todg_jax.gradients.slopes import Simulator, Slopes
from todg_jax.gradients.steps import ChosenSteps, chosen_steps
from todg_jax.gradients.watching import watched, watched_result

DIRECTIONS = 64
"""The pairs of simulations that `gradient="random"` spends by default."""
MOST_DIFFERENCES = 256
"""The most entries that are moved one by one. Each takes two simulations."""
_BYTES_PER_ENTRY = 32
"""In each simulation of a slope: its direction, its move, its inputs, and copies of those."""
_BYTES_PER_JOB = 10_000
_COPIES_OF_A_RESULT = 3.0


class Estimator(NamedTuple):
    """How the user wants slopes to be measured."""

    directions: int | None
    """The number of random directions, or None for a difference in each entry."""
    steps: ChosenSteps

    @classmethod
    def of(
        cls, gradient: str, step: float | Mapping[str, float] | None, directions: int
    ) -> "Estimator":
        """Check the arguments of `simulate` that have these names."""
        count = whole("directions", directions)
        if one_of("gradient", gradient, ("difference", "random", "pathwise")) == "difference":
            return cls(None, chosen_steps(step))
        return cls(count, chosen_steps(step))


@dataclasses.dataclass(eq=False)
class _Call:
    """The parts of a call to `simulate` that are not differentiated."""

    simulator: Simulator
    estimator: Estimator
    structure: Tree
    """That of the inputs, whose leaves are passed on their own."""
    audit: Audit | None = None
    """The derivative rule leaves its audit here, since it can return nothing but arrays."""

    def run(self, leaves: list[Array], seeds: Array) -> BaseResult:
        return self.simulator([self.structure.unflatten(leaves)], seeds)[0]


def differentiable(
    simulator: Simulator, estimator: Estimator, inputs: Inputs, seeds: np.ndarray | Array
) -> BaseResult:
    """Return the result at a job's `inputs`, under any transformation."""
    leaves, structure = jax.tree.flatten(inputs)
    call = _Call(simulator, estimator, structure)
    result = _simulate(call, leaves, seeds)
    if is_traced(result.fault):
        return result
    result = jax.device_put(result.check())
    # Only in forward mode have tangents been seen by now.
    if call.audit is None or not call.audit.moved.any():
        return result
    return watched_result(result, call.audit)


_simulate = jax.custom_jvp(_Call.run, nondiff_argnums=(0,))


@functools.partial(_simulate.defjvp, symbolic_zeros=True)
def _simulate_jvp(
    call: _Call, primals: tuple[list[Array], Array], tangents: tuple
) -> tuple[BaseResult, BaseResult]:
    if is_traced(primals):
        primals = _first_order_only(primals)
    leaves, seeds = primals
    centre = call.run(leaves, seeds)
    # Under `jit` or `vmap` there are no numbers yet, so nothing can be checked or warned of.
    has_numbers = not is_staged(primals)
    if has_numbers:
        centre = jax.device_put(centre.check())
    # Only the leaves that the caller differentiates cost any simulations.
    moving = {
        place: tangent
        for place, tangent in enumerate(tangents[0])
        if not isinstance(tangent, SymbolicZero) and is_real(leaves[place])
    }
    if not moving:
        return centre, _tangent_of(centre, [])

    inputs = call.structure.unflatten(leaves)
    slopes = Slopes(call.simulator, inputs, seeds, centre, list(moving), call.estimator.steps)
    design = _design(slopes, call.estimator.directions)
    differences = uneven.measure(slopes, design)
    effects_of = functools.partial(
        _effects, design, differences.step.span, jax.tree.leaves(differences.changes)
    )
    if not has_numbers:
        return centre, _tangent_of(centre, effects_of(list(moving.values())))
    call.audit = Audit(slopes, design, differences)
    moves = watched(list(moving.values()), forward=call.audit.note_tangents)
    effects = watched(effects_of(moves), backward=call.audit.of_outputs)
    return centre, _tangent_of(centre, effects)


@jax.jit
def _effects(design: Design, span: Array, changes: list[Array], moves: list[Array]) -> list[Array]:
    """Return what some moves do to each real leaf of a result. This is linear in the moves."""
    weights = design.weights(jnp.concatenate([move.ravel() for move in moves]) / span)
    return [jnp.tensordot(weights, change, 1, precision="highest") for change in changes]


def _tangent_of(result: BaseResult, effects: list[Array]) -> BaseResult:
    """Put the effects on a result's real leaves in their places, with zeros in any others."""
    waiting = iter(effects)

    def tangent(leaf: Array) -> Array | np.ndarray:
        if is_real(leaf):
            return next(waiting, np.zeros(leaf.shape, leaf.dtype))
        return np.zeros(leaf.shape, jax.dtypes.float0)

    return jax.tree.map(tangent, result)


@jax.custom_jvp
def _first_order_only(primals: Tree) -> Tree:
    """Pass values on, and refuse to be differentiated."""
    return primals


@_first_order_only.defjvp
def _refuse(primals: Tree, tangents: Tree) -> Tree:
    raise ValueError(
        "simulate has no second derivative, since its slopes are themselves noisy differences; "
        "take differences of jax.grad at points well apart, or fit a curve to a sweep"
    )


def _design(slopes: Slopes, directions: int | None) -> Design:
    """Choose the directions, unless they would take too long or too much memory."""
    entries = slopes.values.size
    if directions is None:
        if entries > MOST_DIFFERENCES:
            raise ValueError(
                f"differences over {entries} parameters would take {2 * entries} simulations, and "
                f"the limit is {MOST_DIFFERENCES} parameters; use gradient='random', whose cost "
                "directions sets, or differentiate a scale such as arrival_scale"
            )
        return one_by_one(entries)
    # There are only so many orthogonal directions, and no more are drawn.
    simulations = 2 * min(directions, 2 * entries)
    result = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(slopes.centre))
    fits_in_memory(
        f"a slope in {entries:,} parameters along {directions:,} directions",
        simulations * (_BYTES_PER_JOB + _BYTES_PER_ENTRY * entries + _COPIES_OF_A_RESULT * result),
        "use fewer directions or seeds",
    )
    shapes = [leaf.value.shape for leaf in slopes.moving]
    return at_random(slopes.inputs.scenario, shapes, slopes.seeds[0], directions)
