"""The PettingZoo environment."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np
import pettingzoo
from gymnasium.spaces import Box, Dict, Discrete, Space

from todg_jax.core.episode import Episode
from todg_jax.envs.game import Game, Turn


def _spaces(episode: Episode) -> tuple[Space, Space]:
    """Return the spaces of one agent's observations and actions."""
    features = Box(0, 1, (episode.features,), np.float32)
    if episode.choices is None:
        return features, Box(-1, 1, (episode.levers,), np.float32)
    mask = Box(0, 1, (episode.choices,), np.int8)
    return Dict(observation=features, action_mask=mask), Discrete(episode.choices)


class AgentPerDevice(pettingzoo.ParallelEnv):
    """The agents `device_0`, `device_1` and so on, which all act in every slot."""

    metadata: ClassVar[dict[str, Any]] = {"name": "todg_v0", "render_modes": []}
    render_mode = None

    def __init__(self, game: Game) -> None:
        self._game = game
        self._seeded_rng: np.random.Generator | None = None
        self.possible_agents = [f"device_{n}" for n in range(game.devices)]
        self.agents: list[str] = []
        # Each agent has spaces of its own, since a space holds the generator of its samples.
        self.observation_spaces: dict[str, Space] = {}
        self.action_spaces: dict[str, Space] = {}
        for name in self.possible_agents:
            self.observation_spaces[name], self.action_spaces[name] = _spaces(game.episode)
        self.state_space = Box(0, 1, (game.devices * game.episode.features,), np.float32)

    def observation_space(self, agent: str) -> Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space:
        return self.action_spaces[agent]

    def state(self) -> np.ndarray:
        """Return all the agents' observations, for a central critic."""
        return self._observations.flatten()

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Any], dict[str, dict]]:
        if seed is not None:
            self._seeded_rng = np.random.default_rng(seed)
        # Until it is seeded it keeps no generator, which its copies would share.
        rng = self._seeded_rng or np.random.default_rng()
        observations = self._shown(self._game.reset(seed, rng))
        self.agents = list(self.possible_agents)
        return observations, {name: {} for name in self.agents}

    def step(self, actions: Mapping[str, np.ndarray]) -> tuple[dict[str, Any], ...]:
        game = self._game
        odd = actions.keys() ^ set(self.agents)
        if odd and not game.is_over:
            raise ValueError(f"every device needs one action, and there is a fault at {min(odd)}")
        turn = game.step([np.ravel(actions[name]) for name in self.agents])
        if game.is_over:
            self.agents = []
        return (
            self._shown(turn),
            self._by_agent(turn.rewards.tolist()),
            dict.fromkeys(self.possible_agents, False),
            dict.fromkeys(self.possible_agents, game.is_over),
            self._by_agent(game.episode.device_infos(turn.facts, game.last_slot)),
        )

    def _shown(self, turn: Turn) -> dict[str, Any]:
        self._observations = turn.observations
        if turn.allowed is None:
            return self._by_agent(turn.observations)
        rows = zip(turn.observations, turn.allowed, strict=True)
        return self._by_agent({"observation": row, "action_mask": mask} for row, mask in rows)

    def _by_agent(self, values: Iterable[Any]) -> dict[str, Any]:
        return dict(zip(self.possible_agents, values, strict=True))
