"""The paper's greedy baseline, GA."""

from typing import Self

import jax.numpy as jnp
import numpy as np

from todg_jax._types import Flag, IndexPerDevice, Numbers, PerDevice
from todg_jax.fluid.policies.base import Observation, Policy, checked_buffer
from todg_jax.fluid.policies.baseline import least_loaded, random_channels
from todg_jax.world.seats import Server

_JITTER = 1e-6
"""The share of a queue's own size by which it is blurred. This is a few roundings of float32."""


class Greedy(Policy):
    """The paper's greedy baseline, which looks at backlogs alone.

    The min(N, L) devices with the shortest queues send all they can, over random channels, to the
    least loaded server. With stations, each takes so many of the devices that choose it.

    Args:
        buffer: The size of every queue in Mbit. What does not fit is dropped.
        longest: Serve the longest queues instead, which makes a stronger opponent.

    >>> import todg_jax as todg
    >>> scenario = todg.scenario("paper", devices=9, channels=4, servers=2)
    >>> result = todg.simulate(scenario, todg.Greedy(buffer=2.0), slots=100)
    >>> bool(result.served[0] < result.arrived[0])
    True
    """

    allows_padding = True

    buffer: Numbers = 60.0
    longest: bool = False

    def __post_init__(self) -> None:
        self._set(buffer=checked_buffer(self.buffer))

    def for_compilation(self) -> Self:
        if type(self) is not Greedy:
            return self
        return _EitherWay(self.buffer, np.bool_(self.longest))  # type: ignore[arg-type, return-value]

    def channels(self, state: None, seen: Observation) -> IndexPerDevice:
        # Full buffers tie, and so do empty ones. Jitter shares the channels among them.
        scale = seen.backlog + _JITTER * seen.network.unit
        backlog = seen.backlog + _JITTER * scale * seen.uniform(seen.backlog.shape, 1)
        priority = jnp.where(self.longest, backlog, -backlog)
        in_reach = seen.least_in_reach(seen.server_backlog, jnp.inf) < jnp.inf
        return random_channels(seen, jnp.where(in_reach, priority, -jnp.inf))

    def weight(self, state: None, seen: Observation, server: Server, rate: PerDevice) -> PerDevice:
        return least_loaded(seen, server)


class _EitherWay(Greedy):
    """`Greedy` with `longest` traced, so that one program serves both orders."""

    allows_padding = True

    longest: Flag = False  # type: ignore[assignment]
