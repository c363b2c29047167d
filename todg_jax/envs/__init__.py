"""Environments for reinforcement learning, over the same slot as `simulate`."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

from todg_jax._types import Numbers
from todg_jax.fluid.episode import Episodes
from todg_jax.fluid.scenario import Scenario

if TYPE_CHECKING:
    import gymnasium
    import pettingzoo

__all__ = ["gymnasium_env", "parallel_env"]


@contextlib.contextmanager
def _needing(package: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this environment needs {package}; install the extra todg-jax[envs] ({error})"
        ) from None


def _refuse_rendering(render_mode: object) -> None:
    if render_mode is not None:
        raise ValueError(
            f"these environments draw nothing, so render_mode must be None, got {render_mode!r:.60}"
        )


def gymnasium_env(
    scenario: Scenario,
    *,
    deadline: Numbers | None = None,
    slots: int | None = None,
    render_mode: None = None,
) -> "gymnasium.Env":
    """One agent acts for all devices. docs/learning.md gives its observations, actions and reward.

    Args:
        deadline: Slots after which data is dropped; by default the scenario's, or else 10.
        slots: The length of an episode; by default 500, or all that the scenario replays.
        render_mode: Only None, which `gymnasium.make` and training libraries pass.
    """
    _refuse_rendering(render_mode)
    with _needing("Gymnasium"):
        from todg_jax.envs.single import SingleAgent
    return SingleAgent(Episodes(scenario, deadline, slots))


def parallel_env(
    scenario: Scenario,
    *,
    deadline: Numbers | None = None,
    slots: int | None = None,
    render_mode: None = None,
) -> "pettingzoo.ParallelEnv":
    """The same with an agent for each device, which is rewarded for its own utility."""
    _refuse_rendering(render_mode)
    with _needing("PettingZoo"):
        from todg_jax.envs.parallel import AgentPerDevice
    return AgentPerDevice(Episodes(scenario, deadline, slots))
