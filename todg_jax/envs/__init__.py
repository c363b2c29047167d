"""Environments for reinforcement learning, over the same slot as `simulate`."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

from todg_jax._types import Numbers
from todg_jax.envs.game import Game
from todg_jax.world.world import World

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
    scenario: World,
    *,
    deadline: Numbers | None = None,
    slots: int | None = None,
    render_mode: None = None,
) -> "gymnasium.Env":
    """Make a Gymnasium environment, in which one agent acts for all devices.

    It plays the slot that `simulate` plays, and `reset(seed=i)` gives the world of seed i.
    docs/reference/protocols.md describes the observations, actions and rewards of each model.

    Args:
        scenario: A scenario of any model.
        deadline: In the fluid model, the slots after which data is dropped. By default it is the
            scenario's, or else 10. Whole tasks bring their own deadlines.
        slots: The slots with arrivals in an episode; by default 500, or all that the scenario
            replays. An episode of whole tasks goes on until its last deadline has passed.
        render_mode: Only None, which `gymnasium.make` and training libraries pass.

    >>> import todg_jax as todg
    >>> scenario = todg.scenario("paper", devices=9, channels=4, servers=2)
    >>> todg.envs.gymnasium_env(scenario, deadline=5).action_space
    Box(-1.0, 1.0, (9,), float32)
    """
    _refuse_rendering(render_mode)
    with _needing("Gymnasium"):
        from todg_jax.envs.single import SingleAgent
    return SingleAgent(Game(scenario, deadline, slots))


def parallel_env(
    scenario: World,
    *,
    deadline: Numbers | None = None,
    slots: int | None = None,
    render_mode: None = None,
) -> "pettingzoo.ParallelEnv":
    """Make a PettingZoo environment, in which each device is an agent with its own reward.

    The game and the arguments are those of `gymnasium_env`.

    >>> import todg_jax as todg
    >>> scenario = todg.scenario("paper", devices=9, channels=4, servers=2)
    >>> todg.envs.parallel_env(scenario).observation_space("device_0")
    Box(0.0, 1.0, (8,), float32)
    """
    _refuse_rendering(render_mode)
    with _needing("PettingZoo"):
        from todg_jax.envs.parallel import AgentPerDevice
    return AgentPerDevice(Game(scenario, deadline, slots))
