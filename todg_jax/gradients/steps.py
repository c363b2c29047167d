"""How far a parameter moves when its slope is measured."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from todg_jax._checks import amount, is_traced, shaped
from todg_jax._node import Node
from todg_jax._tracing import numpy_for
from todg_jax._types import Numbers, Range, Tree
from todg_jax.core.policy import BasePolicy
from todg_jax.world.processes import Process

RELATIVE_STEP = 0.05
"""A parameter usually moves by this share of its value, each way."""
_TINY = 0.005
"""Below this share of its unit a parameter is as good as 0."""
_MOST_COUNT = 10
"""From here on, 5% each way spans a whole number, so the usual step suits a count too."""

ChosenSteps = Mapping[str | None, float]
"""The user's steps by the name of the parameter. The one under None is for all the others."""


class Parameter(NamedTuple):
    """The description of one leaf of the inputs."""

    name: str
    """The name of the field that holds it."""
    range: Range | None
    """None if nothing is known of it, as for a field of a user's policy."""


class Step(NamedTuple):
    """How far each entry of a parameter moves."""

    down: Array
    up: Array

    @property
    def span(self) -> Array:
        """The distance between the two ends."""
        return self.down + self.up

    def where(self, condition: Array, other: "Step") -> "Step":
        """Take this step where a condition holds, and the other one elsewhere."""
        where = numpy_for((self, condition, other)).where
        return Step(where(condition, self.down, other.down), where(condition, self.up, other.up))


def chosen_steps(step: float | Mapping[str, float] | None) -> ChosenSteps:
    """Check the user's argument `step`."""
    if step is None:
        return {}
    if not isinstance(step, Mapping):
        return chosen_steps({None: step})  # type: ignore[dict-item]
    if is_traced(list(step.values())):
        raise ValueError("step must be a plain number; it cannot be traced")
    for value in step.values():
        shaped("step", value)
    return {name: amount("step", value, positive=True) for name, value in step.items()}


def parameters(tree: Tree, network: Tree, outer: Parameter | None = None) -> Iterator[Parameter]:
    """Describe each leaf of a tree, in order. `outer` describes the field that holds the tree."""
    outer = outer or Parameter("", Range())
    for part in jax.tree.leaves(tree, lambda node: isinstance(node, Node)):
        if not isinstance(part, Node):
            yield outer
            continue
        ranges = {}
        unlisted = outer.range
        if isinstance(part, BasePolicy):
            ranges = part.parameter_ranges(network)
            # A scenario's numbers are amounts, but a policy's may be anything.
            unlisted = None
        elif isinstance(part, Process):
            ranges = part.parameter_ranges()
        fields = jax.tree.leaves_with_path(part, lambda node, part=part: node is not part)
        for (key,), value in fields:
            yield from parameters(
                value, network, Parameter(key.name, ranges.get(key.name, unlisted))
            )


def _room_below(value: Array, low: Numbers) -> Array:
    """Return the distance to a lower limit. An array that is already past the limit has none."""
    return numpy_for(value).where(value.min() < low, jnp.inf, value - low)


def _within(value: Array, size: Array, limits: Range | None) -> Step:
    """Return a step of this size that goes at most half way to a limit, or by default to 0."""
    _, low, high = limits or Range()
    # Next to an upper limit the measures change on the scale of the distance to it.
    size = jnp.where(value < high, jnp.minimum(size, (high - value) / 2), size)
    down = jnp.minimum(size, _room_below(value, low) / 2)
    return Step(down, jnp.where(value < high, size, 0))


def _step_in_unit(value: Array, unit: Numbers, limits: Range | None) -> Step:
    """Return 5% of each entry, or of the unit for an entry that is tiny beside that."""
    magnitude = jnp.abs(value)
    size = jnp.clip(_TINY * unit, RELATIVE_STEP * magnitude, magnitude / 2)
    size = jnp.where(magnitude < _TINY * unit, RELATIVE_STEP * unit, size)
    if limits is None:
        # The parameter may count whole slots, and then only a whole span gives its mean slope.
        size = jnp.where(size >= 0.5, jnp.round(2 * size) / 2, size)
    return _within(value, size, limits)


def _guessed_unit(model_unit: Numbers) -> Array:
    """Return a unit for a parameter that may be an amount of what moves, or a pure number."""
    return jnp.where(model_unit > 0, jnp.minimum(model_unit, 1), 1)


def clipped(value: Array, step: Step, limits: Range | None) -> Step:
    """Shorten a step so that it ends at the limits."""
    _, low, high = limits or Range()
    minimum = numpy_for((value, step)).minimum
    return Step(minimum(step.down, _room_below(value, low)), minimum(step.up, high - value))


@jax.jit
def shared_step(
    value: Array, limits: Range | None, model_unit: Numbers, chosen: float | None
) -> Step:
    """Return one step for a whole array: the user's, or one in units of its greatest entry."""
    if chosen is not None:
        size = jnp.full_like(value, chosen)
        return clipped(value, Step(size, size), limits)
    unit = jnp.maximum((limits or Range()).unit, jnp.abs(value).max())
    unit_of_zeros = _guessed_unit(model_unit) if limits is None else 1
    return _step_in_unit(value, jnp.where(unit > 0, unit, unit_of_zeros), limits)


@jax.jit
def first_step(
    value: Array, limits: Range | None, model_unit: Numbers, chosen: float | None
) -> Step:
    """Return the user's step, or one that suits each entry on its own."""
    shared = shared_step(value, limits, model_unit, chosen)
    if chosen is not None:
        return shared
    # A zero has no size of its own. Nor has an entry of an array with both signs, such as neural
    # weights, where it is near 0 only by chance.
    sizeless = (value == 0) | ((value.min() < 0) & (value.max() > 0))
    return shared.where(sizeless, _step_in_unit(value, (limits or Range()).unit, limits))


@jax.jit
def wider_step(value: Array, first: Step, model_unit: Numbers) -> Step:
    """Return a second step for a parameter of unknown range, whose first had no effect.

    From 1 to 10 it is taken to count something. Below, it may be tiny or count in another unit.
    """
    magnitude = jnp.abs(value)
    size = jnp.maximum(magnitude / 2, RELATIVE_STEP * _guessed_unit(model_unit))
    of_fraction = _within(value, jnp.maximum(size, first.up), None)
    one = jnp.ones_like(value)
    return of_fraction.where(magnitude < 1, Step(one, one).where(magnitude < _MOST_COUNT, first))
