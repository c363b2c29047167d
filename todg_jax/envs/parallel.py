"""The PettingZoo environment."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pettingzoo
from gymnasium.spaces import Box

from todg_jax.fluid.episode import Episodes


class AgentPerDevice(pettingzoo.ParallelEnv):
    metadata: ClassVar[dict[str, Any]] = {"name": "todg_v0", "render_modes": []}
    render_mode = None

    def __init__(self, episodes: Episodes) -> None:
        self._episodes = episodes
        self._seeded_rng: np.random.Generator | None = None
        self.possible_agents = names = [f"device_{n}" for n in range(episodes.devices)]
        self.agents: list[str] = []
        self.observation_spaces = {n: Box(0, 1, (episodes.features,), np.float32) for n in names}
        self.action_spaces = {n: Box(-1, 1, (episodes.actions,), np.float32) for n in names}
        self.state_space = Box(0, 1, (episodes.devices * episodes.features,), np.float32)

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    def _by_agent(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.possible_agents, values, strict=True))

    def state(self) -> np.ndarray:
        """All the agents' observations, for a central critic."""
        return self._observations.flatten()

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, np.ndarray], dict[str, dict]]:
        if seed is not None:
            self._seeded_rng = np.random.default_rng(seed)
        # Until it is seeded it keeps no generator, which its copies would share.
        rng = self._seeded_rng or np.random.default_rng()
        self._observations = self._episodes.reset(seed, rng)
        self.agents = list(self.possible_agents)
        return self._by_agent(self._observations), {name: {} for name in self.agents}

    def step(self, actions: Mapping[str, np.ndarray]) -> tuple[dict[str, Any], ...]:
        if odd := self.agents and actions.keys() ^ set(self.agents):
            raise ValueError(f"every device needs one action, and there is a fault at {min(odd)}")
        step = self._episodes.step([np.ravel(actions[name]) for name in self.agents])
        self._observations, self.agents = step.observations, [] if step.last else self.agents
        rows = zip(step.served.tolist(), step.delay_max.tolist(), step.energy.tolist(), strict=True)
        infos = [
            {"served": served, "delay_max": delay, "energy": energy}
            for served, delay, energy in rows
        ]
        return (
            self._by_agent(step.observations),
            self._by_agent(step.rewards.tolist()),
            dict.fromkeys(self.possible_agents, False),
            dict.fromkeys(self.possible_agents, step.last),
            self._by_agent(infos),
        )
