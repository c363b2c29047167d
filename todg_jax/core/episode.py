"""What a model adds to its `Run` to become an environment, with an agent for each device."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from todg_jax._node import Node
from todg_jax._types import Numbers, PerDevice, Tree, Whole
from todg_jax.core.policy import BasePolicy

_WINDOW = 2048
"""The window that `simulate` starts with."""


class Moment(NamedTuple):
    """An episode between two slots."""

    now: Whole
    """The next slot to be played."""
    state: Tree
    """The state of the model's `Run`."""
    memory: Tree
    """What the episode remembers beside that."""


class Episode(Node):
    """The rules of a game on one scenario: what the agents see, what they do and what they earn.

    A model gives `features`, `policy`, `observe` and `rewards`. The methods that take a `run` or a
    `network` are traced. The others must not use JAX before the first slot, because a vector
    environment reads its spaces and then forks.
    """

    scenario: Any
    slots: Any
    """The run's `slots`. The episode lasts until `Run.end`."""

    @classmethod
    def of(cls, scenario: Any, slots: int, deadline: Numbers | None) -> Self:
        """Check the arguments of an environment."""
        if deadline is not None:
            raise ValueError("this scenario's model takes no deadline here; set it in the scenario")
        return cls(scenario, np.int32(slots))

    @property
    def features(self) -> int:
        """Count the numbers that each device observes."""
        raise NotImplementedError

    @property
    def choices(self) -> int | None:
        """Count the options of which each device picks one. With None it gives `levers` instead."""
        return None

    @property
    def levers(self) -> int:
        """Count the numbers from -1 to 1 that make up a device's action."""
        return 1

    @property
    def window(self) -> int:
        """The window with which the run starts."""
        return _WINDOW

    def policy(self, network: Any, actions: Array) -> BasePolicy:
        """Return a policy that plays one slot as `actions` say: (N,) choices, or (N, levers)."""
        raise NotImplementedError

    def observe(self, run: Any, at: Moment) -> Array:
        """Return what each device sees, (N, features). It is cut to the range from 0 to 1."""
        raise NotImplementedError

    def rewards(self, run: Any, before: Moment, slot: Tree, after: Moment) -> PerDevice:
        """Return what each device has earned in a slot."""
        raise NotImplementedError

    def allowed(self, run: Any, at: Moment) -> Array:
        """Tell which of its `choices` are open to each device, (N, choices)."""
        return jnp.ones((self.scenario.devices, self.choices), bool)

    def remember(self, run: Any, memory: Tree, slot: Tree) -> Tree:
        """Return the memory after a slot."""
        return memory

    def first_memory(self, run: Any) -> Tree:
        """Return the memory before slot 0."""
        return None

    def facts(self, run: Any, slot: Tree, after: Moment) -> dict[str, Array]:
        """Return what `info` is made of: arrays with the devices on their first axis."""
        return {}

    def joint_info(self, facts: dict[str, np.ndarray], now: int) -> dict[str, Any]:
        """Return the `info` of slot `now`, for one agent that acts for all devices."""
        return facts

    def device_infos(self, facts: dict[str, np.ndarray], now: int) -> list[dict[str, Any]]:
        """Return the `info` of slot `now` for each device."""
        infos: list[dict[str, Any]] = [{} for _ in range(self.scenario.devices)]
        for name, values in facts.items():
            for info, value in zip(infos, values.tolist(), strict=True):
                info[name] = value
        return infos

    def with_room(self, at: Moment) -> Moment:
        """Add or lengthen any table that the next slot will need. This is not traced."""
        return at
