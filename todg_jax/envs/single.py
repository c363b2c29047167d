"""The Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, MultiDiscrete

from todg_jax.envs.game import Game, Turn


class SingleAgent(gymnasium.Env):
    """One agent, whose observations and actions are those of all the devices, end to end."""

    def __init__(self, game: Game) -> None:
        self._game = game
        self._allowed: np.ndarray | None = None
        episode = game.episode
        self.observation_space = Box(0, 1, (game.devices * episode.features,), np.float32)
        if episode.choices is None:
            self.action_space = Box(-1, 1, (game.devices * episode.levers,), np.float32)
        else:
            self.action_space = MultiDiscrete([episode.choices] * game.devices)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        return self._shown(self._game.reset(seed, self.np_random), {})

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        game = self._game
        turn = game.step(action)
        observation, info = self._shown(turn, game.episode.joint_info(turn.facts, game.last_slot))
        # An episode ends only by its limit of time, which Gymnasium calls truncation.
        return observation, float(turn.rewards.sum()), False, game.is_over, info

    def action_masks(self) -> np.ndarray:
        """Return all the devices' masks end to end, which is how sb3-contrib asks for them."""
        if self._allowed is None:
            raise ValueError("only discrete actions have masks, and only after a reset")
        return self._allowed.ravel().astype(bool)

    def _shown(self, turn: Turn, info: dict[str, Any]) -> tuple[np.ndarray, dict[str, Any]]:
        self._allowed = turn.allowed
        if turn.allowed is not None:
            # `MultiDiscrete.sample` takes its mask as a tuple.
            info["action_mask"] = tuple(turn.allowed)
        return turn.observations.ravel(), info
