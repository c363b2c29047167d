"""The paper's greedy baseline, GA."""

from typing import Self

import jax.numpy as jnp
import numpy as np

from todg_jax._types import Flag, IndexPerDevice, Numbers, PerDevice, Whole
from todg_jax.fluid.policies.base import Observation, Policy, checked_buffer
from todg_jax.fluid.policies.baseline import least_loaded, random_channels


class Greedy(Policy):
    """The min(N, L) devices with the shortest queues send all they can, over random channels, to
    the least loaded server.

    Args:
        buffer: The size of every queue in Mbit. What does not fit is dropped.
        longest: Serve the longest queues instead, which makes a stronger opponent.
    """

    allows_padding = True

    buffer: Numbers = 60.0
    longest: bool = False

    def __post_init__(self) -> None:
        self._set(buffer=checked_buffer(self.buffer))

    def for_compilation(self) -> Self:
        return _EitherWay(self.buffer, np.bool_(self.longest)) if type(self) is Greedy else self  # type: ignore[arg-type, return-value]

    def channels(self, state: None, seen: Observation) -> IndexPerDevice:
        # Full buffers tie, and so do empty ones. Jitter of a millionth of each queue's own size
        # shares the channels among them.
        scale = seen.backlog + 1e-6 * seen.network.unit
        backlog = seen.backlog + 1e-6 * scale * seen.uniform(seen.backlog.shape, 1)
        priority = jnp.where(self.longest, backlog, -backlog)
        return random_channels(seen, jnp.where(seen.reachable.any(0), priority, -jnp.inf))

    def weight(self, state: None, seen: Observation, server: Whole, rate: PerDevice) -> PerDevice:
        return least_loaded(seen, server)


class _EitherWay(Greedy):
    """With `longest` traced, so that one program serves both orders."""

    allows_padding = True

    longest: Flag = False  # type: ignore[assignment]
