"""How far a parameter moves when its slope is measured."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from todg_jax._node import Node
from todg_jax._types import Numbers, Range, Tree
from todg_jax.fluid.network import Network
from todg_jax.fluid.policies.base import Policy
from todg_jax.world.processes import Process

RELATIVE_STEP = 0.05
_TINY = 0.005
"""Below this share of its unit a parameter is as good as 0."""


class Parameter(NamedTuple):
    """One leaf of the inputs."""

    name: str
    range: Range | None
    """None if nothing is known of it, as for a field of a user's policy."""


class Step(NamedTuple):
    """How far each entry of a parameter moves."""

    down: Array
    up: Array

    @property
    def span(self) -> Array:
        return self.down + self.up


def parameters(tree: Tree, network: Network) -> Iterator[Parameter]:
    """A description of each leaf, in order, under the name of the field that holds it."""

    def visit(tree: Tree, parameter: Parameter) -> Iterator[Parameter]:
        for part in jax.tree.leaves(tree, lambda node: isinstance(node, Node)):
            if not isinstance(part, Node):
                yield parameter
                continue
            known, other = {}, parameter.range
            if isinstance(part, Policy):
                known, other = part.parameter_ranges(network), None
            elif isinstance(part, Process):
                known = part.parameter_ranges()
            fields = jax.tree.leaves_with_path(part, lambda node, part=part: node is not part)
            for (key,), value in fields:
                yield from visit(value, Parameter(key.name, known.get(key.name, other)))

    return visit(tree, Parameter("", Range()))


def _within(value: Array, size: Array, limits: Range | None) -> Step:
    """A step of this size that goes at most half way to a limit. A sign is taken for one."""
    low, high = (0, jnp.inf) if limits is None else (limits.low, limits.high)
    room = jnp.where(value.min() < low, jnp.inf, value - low)
    # Next to an upper limit the measures change on the scale of the distance to it.
    size = jnp.where(value < high, jnp.minimum(size, (high - value) / 2), size)
    return Step(jnp.minimum(size, room / 2), jnp.where(value < high, size, 0))


@jax.jit
def first_step(value: Array, limits: Range | None, network: Network, chosen: float | None) -> Step:
    """5% of each entry each way, or of its unit if it is tiny by that.

    A zero has no size of its own, and takes the `shared_step`. So do arrays with both signs, such
    as neural weights, where an entry is near 0 only by chance.
    """
    if chosen is not None:
        size = jnp.full_like(value, chosen)
        _, low, high = limits or Range()
        down = jnp.where(value.min() < low, size, jnp.minimum(size, value - low))
        return Step(down, jnp.minimum(size, high - value))
    own = _step_in_unit(value, 0 if limits is None else limits.unit, limits)
    sizeless = (value == 0) | ((value.min() < 0) & (value.max() > 0))
    shared = shared_step(value, limits, network)
    return jax.tree.map(functools.partial(jnp.where, sizeless), shared, own)


@jax.jit
def shared_step(value: Array, limits: Range | None, network: Network) -> Step:
    """A step in which the array's greatest entry serves as the unit of them all."""
    unit = jnp.maximum(0 if limits is None else limits.unit, jnp.abs(value).max())
    unit = jnp.where(unit > 0, unit, _guess(network) if limits is None else 1)
    return _step_in_unit(value, unit, limits)


def _step_in_unit(value: Array, unit: Numbers, limits: Range | None) -> Step:
    magnitude = jnp.abs(value)
    size = jnp.clip(_TINY * unit, RELATIVE_STEP * magnitude, magnitude / 2)
    size = jnp.where(magnitude < _TINY * unit, RELATIVE_STEP * unit, size)
    if limits is None:
        # The parameter may count whole slots, and then only a whole span gives its mean slope.
        size = jnp.where(size >= 0.5, jnp.round(2 * size) / 2, size)
    return _within(value, size, limits)


@jax.jit
def wider_step(value: Array, first: Step, network: Network) -> Step:
    """For a parameter of unknown range that had no effect on one side of its first step.

    From 1 to 10 it is taken to count something. Below, it may be tiny or count in another unit.
    """
    magnitude = jnp.abs(value)
    size = jnp.maximum(magnitude / 2, RELATIVE_STEP * _guess(network))
    small = _within(value, jnp.maximum(size, first.up), None)
    return Step(
        *(
            jnp.select([magnitude < 1, magnitude < 10], [s, 1], f)
            for s, f in zip(small, first, strict=True)
        )
    )


def _guess(network: Network) -> Array:
    """The unit of a parameter that may be an amount of data, or a pure number."""
    return jnp.where(network.unit > 0, jnp.minimum(network.unit, 1), 1)
