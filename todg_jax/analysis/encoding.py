"""A policy's numbers as one vector, in which a step of the same size suits every entry."""

from collections.abc import Sequence

import jax
import numpy as np

from todg_jax._checks import one_of
from todg_jax._tracing import is_key
from todg_jax._types import Range
from todg_jax.core.model import model_of
from todg_jax.core.policy import BasePolicy
from todg_jax.gradients.steps import parameters
from todg_jax.world.world import World

_STEPS_IN_A_UNIT = 10
"""A parameter that starts at its lower limit moves as if it were a tenth of its unit above it."""


def _is_real(leaf: object) -> bool:
    # A plain integer among the leaves is a real number that was written without a point.
    return type(leaf) is int or (not is_key(leaf) and np.asarray(leaf).dtype.kind == "f")


def _moved(start: np.ndarray, move: np.ndarray, limits: Range | None) -> np.ndarray:
    """Return a leaf after its part of the vector has moved from 0."""
    if limits is None:
        # The entries of an array, such as neural weights, are taken to be of the order of 1.
        if start.ndim or start == 0:
            return start + move
        return start + move * abs(start)
    # The distance from the lower limit changes by factors, so a step never crosses the limit.
    at_limit = np.asarray(limits.unit) / _STEPS_IN_A_UNIT
    distance = np.where(start > limits.low, start - limits.low, at_limit)
    return np.clip(start + distance * np.expm1(move), limits.low, limits.high)


class Encoding:
    """Turns vectors into policies. The vector 0 stands for `policy`, and moves the fields `names`.

    By default those are all that hold real numbers, except the limits that a policy must keep.
    """

    def __init__(self, scenario: World, policy: BasePolicy, names: Sequence[str] | None) -> None:
        model = model_of(scenario)
        self._leaves, self._structure = jax.tree.flatten(policy)
        fields = [key.name for (key, *_), _ in jax.tree.leaves_with_path(policy)]
        real = [place for place, leaf in enumerate(self._leaves) if _is_real(leaf)]
        trainable = list(dict.fromkeys(fields[place] for place in real))
        if names is None:
            names = [name for name in trainable if name not in model.given_fields]
        elif isinstance(names, str):
            names = [names]
        if not trainable or not names:
            raise ValueError(
                f"{type(policy).__name__} has no numbers to train; try Learned, or name parameters"
            )
        self.names = sorted({one_of("parameter", name, trainable) for name in names})
        ranges = [each.range for each in parameters(policy, model.network(scenario))]
        self._ranges = {place: ranges[place] for place in real if fields[place] in self.names}
        self.size = sum(np.size(self._leaves[place]) for place in self._ranges)

    def policy(self, vector: np.ndarray) -> BasePolicy:
        """Return the policy for which a vector stands."""
        leaves = list(self._leaves)
        for place, limits in self._ranges.items():
            start = np.asarray(leaves[place], float)
            move, vector = np.split(vector, [start.size])
            leaves[place] = _moved(start, move.reshape(start.shape), limits)
            if not start.ndim:
                leaves[place] = float(leaves[place])
        return jax.tree.unflatten(self._structure, leaves)
