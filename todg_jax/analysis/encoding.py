"""A policy's numbers as one vector, in which a step of the same size suits every entry."""

from collections.abc import Sequence

import jax
import numpy as np

from todg_jax._checks import one_of
from todg_jax._tracing import is_key
from todg_jax.fluid.network import Network
from todg_jax.fluid.policies.base import Policy
from todg_jax.gradients.steps import parameters

_GIVEN = ("buffer", "deadline")
"""Limits that a policy must keep to, and is not meant to choose."""


def _is_real(leaf: object) -> bool:
    return type(leaf) is int or (not is_key(leaf) and np.asarray(leaf).dtype.kind == "f")


class Encoding:
    """The vector 0 stands for `policy`. A parameter that the policy knows to have a lower limit
    moves by factors. Any other moves by steps: in units of its own size, or for an array of 1."""

    def __init__(self, policy: Policy, network: Network, names: Sequence[str] | None) -> None:
        self._leaves, self._structure = jax.tree.flatten(policy)
        fields = [key.name for (key, *_), _ in jax.tree.leaves_with_path(policy)]
        real = [place for place, leaf in enumerate(self._leaves) if _is_real(leaf)]
        known = list(dict.fromkeys(fields[place] for place in real))
        if names is None:
            names = [name for name in known if name not in _GIVEN]
        names = [names] if isinstance(names, str) else names
        if not known or not names:
            raise ValueError(
                f"{type(policy).__name__} has no numbers to train; try Learned, or name parameters"
            )
        chosen = {one_of("parameter", name, known) for name in names}
        ranges = [each.range for each in parameters(policy, network)]
        self._ranges = {place: ranges[place] for place in real if fields[place] in chosen}
        self.names = sorted(chosen)
        self.size = sum(np.size(self._leaves[place]) for place in self._ranges)

    def policy(self, vector: np.ndarray) -> Policy:
        leaves = list(self._leaves)
        for place, limits in self._ranges.items():
            start = np.asarray(leaves[place], float)
            own, vector = np.split(vector, [start.size])
            own = own.reshape(start.shape)
            if limits is None:
                value = start + own * (1 if start.ndim else abs(start) or 1)
            else:
                span = np.where(
                    start > limits.low, start - limits.low, np.asarray(limits.unit) / 10
                )
                value = np.clip(start + span * np.expm1(own), limits.low, limits.high)
            leaves[place] = value if value.ndim else float(value)
        return jax.tree.unflatten(self._structure, leaves)
