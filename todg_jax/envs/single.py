"""The Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box

from todg_jax.fluid.episode import Episodes


class SingleAgent(gymnasium.Env):
    """Its observations and actions are those of all the devices, end to end."""

    def __init__(self, episodes: Episodes) -> None:
        self._episodes = episodes
        self.observation_space = Box(0, 1, (episodes.devices * episodes.features,), np.float32)
        self.action_space = Box(-1, 1, (episodes.devices * episodes.actions,), np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        return self._episodes.reset(seed, self.np_random).ravel(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        step = self._episodes.step(action)
        info = {
            "served": step.served,
            "delay_max": float(step.delay_max.max()),
            "energy": step.energy,
        }
        return step.observations.ravel(), float(step.rewards.sum()), False, step.last, info
