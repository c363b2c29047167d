"""Which entries move together, and how a tangent is made up of those moves."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from todg_jax._tracing import numpy_for
from todg_jax.fluid.network import Network
from todg_jax.gradients.differences import Directions

_MOST_GROUPS = 8


class Design(NamedTuple):
    masks: Directions
    """One for each group of entries, which moves as a whole."""
    signs: Directions
    """Random ones, which tell a group's entries apart."""

    @property
    def directions(self) -> Directions:
        return numpy_for(self).concatenate(self)

    def weights(self, tangent: Array) -> Array:
        """From a tangent, in units of each entry's span, to each direction's weight. Linear."""
        masks, signs = (jnp.asarray(part, float) for part in self)
        with jax.default_matmul_precision("highest"):
            means = masks @ tangent / masks.sum(1)
            rest = signs @ (tangent - means @ masks) / max(len(signs), 1)
            # A random direction also moves each group's mean, whose effect is known.
            return jnp.concatenate([means - masks @ (rest @ signs) / masks.sum(1), rest])


@jax.jit
def by_entry(design: Design, span: Array, effects: Array) -> Array:
    """From the effect of each direction, on the first axis, to the slope in each entry."""
    columns = effects.reshape(len(effects), -1)
    (shares,) = jax.vmap(jax.linear_transpose(design.weights, span), 1, 1)(columns)
    return (shares / span[:, None]).reshape(len(span), *effects.shape[1:])


def one_by_one(count: int) -> Design:
    masks: Any = np.eye(count, dtype=np.int8)
    return Design(masks, masks[:0])


def _groups(network: Network, shapes: Sequence[tuple[int, ...]]) -> np.ndarray:
    """Each entry's group: its array, and its task type if the array's last axis tells that."""
    labels = []
    for index, shape in enumerate(shapes):
        kinds: np.ndarray = np.zeros((), int)
        if shape == (network.servers, network.types):
            kinds = np.arange(network.types)
        elif shape[-1:] == (network.devices,):
            kinds = np.array(network.device_type)
        labels.append(np.broadcast_to(index * _MOST_GROUPS + kinds % _MOST_GROUPS, shape).ravel())
    return np.unique(np.concatenate(labels), return_inverse=True)[1]


@functools.partial(jax.jit, static_argnums=(1, 2))
def _signs(seed: Array, count: int, entries: int) -> Directions:
    """Random rows of a Hadamard matrix, whose columns are shuffled and get random signs.

    They are orthogonal, so with as many rows as entries no entry's effect is taken for another's.
    """
    size = 1 << (entries - 1).bit_length()
    keys = jax.random.split(jax.random.key(seed), 3)
    rows, columns = (jax.random.permutation(key, size) for key in keys[:2])
    parity = lax.population_count(rows[:count, None] & columns[:entries]) % 2
    return jnp.int8((1 - 2 * parity) * jax.random.rademacher(keys[2], (entries,)))


def at_random(
    network: Network, shapes: Sequence[tuple[int, ...]], seed: Array, count: int
) -> Design:
    """Each group of entries as a whole, and `count` random directions for what tells them apart.

    So single numbers, and the sum of the slopes over a task type, are as exact as differences.
    """
    group = _groups(network, shapes)
    sizes = np.bincount(group)
    masks: Any = np.int8(np.arange(len(sizes))[:, None] == group)
    if not (several := sizes[group] > 1).any():
        return Design(masks, masks[:0])
    signs = numpy_for(seed).asarray(_signs(seed, count, int(several.sum())))
    return Design(masks, signs[:, several.cumsum() - 1] * several)
