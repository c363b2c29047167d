"""The derivative rule of `simulate`. Forward values are always those of the real system."""

import functools
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from todg_jax._checks import is_traced, one_of, whole
from todg_jax._tracing import is_real, is_staged
from todg_jax._types import Tree
from todg_jax.gradients import directions as designs
from todg_jax.gradients.doubts import doubt, watched
from todg_jax.gradients.slopes import Run, Slopes, chosen_steps
from todg_jax.gradients.steps import Step
from todg_jax.model.result import Result

DIRECTIONS = 64
MOST_DIFFERENCES = 256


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


def differentiable(
    run: Run, estimator: Estimator, inputs: Tree, seeds: np.ndarray | Array
) -> Result:
    """The result at `inputs`, whose first item is the scenario, under any transformation."""
    leaves, structure = jax.tree.flatten(inputs)
    return _simulate(run, estimator, structure, leaves, seeds)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _simulate(
    run: Run, estimator: Estimator, structure: Tree, leaves: list[Array], seeds: Array
) -> Result:
    return run([structure.unflatten(leaves)], seeds)[0]


@functools.partial(_simulate.defjvp, symbolic_zeros=True)
def _simulate_jvp(
    run: Run,
    estimator: Estimator,
    structure: Tree,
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
        changes, step = slopes.measure(design.directions)
        real = {place: change for place, change in enumerate(changes) if change is not None}
        parts = _weighted(design, step.span, list(moving.values()), list(real.values()))
        if concrete:
            parts = watched(parts, functools.partial(_audit, slopes, design, step, changes))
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


def _design(estimator: Estimator, slopes: Slopes) -> designs.Design:
    if estimator.directions is not None:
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


@jax.jit
def _spread(design: designs.Design, span: Array, effects: Array) -> Array:
    """From each direction's effect in each seed to each entry's slope."""
    return jax.vmap(jax.linear_transpose(design.weights, span), 1, 1)(effects)[0] / span[:, None]


def _audit(
    slopes: Slopes,
    design: designs.Design,
    step: Step,
    changes: list[Array | None],
    cotangents: list[Array | None],
) -> None:
    """Warn of each parameter in which the slope of the caller's own objective is doubtful."""
    if is_staged(cotangents) or all(x is None for x in cotangents):
        return
    wanted = jax.device_get(cotangents)

    def by_seed(changes: list[Array | None], span: Array) -> np.ndarray:
        """(entries, seeds), scaled so that the mean over seeds is the gradient."""
        pairs = zip((x for x in changes if x is not None), wanted, strict=True)
        effect = sum((x * c).reshape(*x.shape[:2], -1).sum(2) for x, c in pairs if c is not None)
        return np.asarray(_spread(design, span, effect)) * len(slopes.seeds)

    longer = slopes.doubled(step)
    near = by_seed(changes, step.span)
    far = by_seed(slopes.along(design.directions, longer).changes, longer.span)
    for name, entries in slopes.entries():
        if problem := doubt(near[entries], far[entries]):
            warnings.warn(f"the slope in {name} {problem}", stacklevel=2)
