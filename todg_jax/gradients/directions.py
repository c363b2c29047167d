"""Which entries move together, and how a tangent is made up of those moves."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int8

from todg_jax._tracing import numpy_for
from todg_jax.world.world import World

Directions = Int8[Array, "directions entries"]
"""In each row, 1 or -1 for the entries that move, and 0 for the others."""
_MOST_GROUPS = 8
"""Each group costs two simulations, so further task types share the groups of an array."""


class Design(NamedTuple):
    """The directions along which a vector moves."""

    masks: Directions
    """One for each group of entries, which moves as a whole."""
    signs: Directions
    """Random ones, which tell a group's entries apart."""

    @property
    def directions(self) -> Directions:
        """All of them, with the masks first."""
        return numpy_for(self).concatenate(self)

    def weights(self, tangent: Array) -> Array:
        """Return the weights with which the directions add up to a tangent, in units of spans."""
        masks = jnp.asarray(self.masks, float)
        signs = jnp.asarray(self.signs, float)
        # A GPU would otherwise multiply with fewer digits than a small difference needs.
        with jax.default_matmul_precision("highest"):
            means = masks @ tangent / masks.sum(1)
            rest = signs @ (tangent - means @ masks) / max(len(signs), 1)
            # A random direction also moves each group's mean, whose effect is known.
            return jnp.concatenate([means - masks @ (rest @ signs) / masks.sum(1), rest])


@jax.jit
def by_entry(design: Design, span: Array, effects: Array) -> Array:
    """Turn the effect of each direction, on the first axis, into the slope in each entry."""
    columns = effects.reshape(len(effects), -1)
    # `weights` is linear and leads from entries to directions, so its transpose leads back.
    (shares,) = jax.vmap(jax.linear_transpose(design.weights, span), 1, 1)(columns)
    return (shares / span[:, None]).reshape(len(span), *effects.shape[1:])


def one_by_one(count: int) -> Design:
    """Move each of so many entries alone."""
    masks: Any = np.eye(count, dtype=np.int8)
    return Design(masks, signs=masks[:0])


def _groups(world: World, shapes: Sequence[tuple[int, ...]]) -> np.ndarray:
    """Number each entry's group: its array, and its task type if the array's shape tells that."""
    labels = []
    for index, shape in enumerate(shapes):
        types: np.ndarray = np.zeros((), int)
        if shape == (world.servers, world.types):
            types = np.arange(world.types)
        elif shape[-1:] == (world.devices,):
            types = np.array(world.device_type)
        labels.append(np.broadcast_to(index * _MOST_GROUPS + types % _MOST_GROUPS, shape).ravel())
    return np.unique(np.concatenate(labels), return_inverse=True)[1]


@functools.partial(jax.jit, static_argnums=(1, 2))
def _signs(seed: Array, count: int, entries: int) -> Directions:
    """Draw rows of a Hadamard matrix, whose columns are shuffled and get random signs.

    They are orthogonal, so with as many rows as entries no entry's effect is taken for another's.
    """
    size = 1 << (entries - 1).bit_length()
    row_key, column_key, sign_key = jax.random.split(jax.random.key(seed), 3)
    rows = jax.random.permutation(row_key, size)[:count]
    columns = jax.random.permutation(column_key, size)[:entries]
    # Sylvester's matrix has -1 where the row's and the column's index share an odd number of bits.
    parity = lax.population_count(rows[:, None] & columns) % 2
    return jnp.int8((1 - 2 * parity) * jax.random.rademacher(sign_key, (entries,)))


def at_random(world: World, shapes: Sequence[tuple[int, ...]], seed: Array, count: int) -> Design:
    """Move each group of entries as a whole, and tell them apart by `count` random directions.

    So single numbers, and the sum of the slopes over a task type, are as exact as differences.
    """
    group = _groups(world, shapes)
    sizes = np.bincount(group)
    masks: Any = np.int8(np.arange(len(sizes))[:, None] == group)
    in_company = sizes[group] > 1
    if not in_company.any():
        return Design(masks, signs=masks[:0])
    signs = numpy_for(seed).asarray(_signs(seed, count, int(in_company.sum())))
    # An entry that is alone in its group needs no signs, and gets a column of zeros.
    return Design(masks, signs[:, in_company.cumsum() - 1] * in_company)
