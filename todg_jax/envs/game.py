"""What both environments share: one episode at a time, on the CPU, with NumPy on both ends."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from todg_jax._checks import is_traced, whole
from todg_jax._loops import PLAIN_LOOPS, Loops
from todg_jax._tracing import as_arrays
from todg_jax._types import Numbers, Whole
from todg_jax.backends.serial.backend import Serial
from todg_jax.core.episode import Episode, Moment
from todg_jax.core.model import model_of
from todg_jax.core.result import Fault
from todg_jax.core.run import Run
from todg_jax.envs import driver
from todg_jax.envs.forks import require_usable_jax
from todg_jax.world.world import World

_SLOTS = 500
"""The default length of an episode."""
_SEEDS = 2**31 - 2**20
"""The libraries pass seeds of any size. They are folded into a range that `simulate` accepts."""


class Turn(NamedTuple):
    """What the agents learn from a reset or a step. Each array has a row for each device."""

    observations: np.ndarray
    allowed: np.ndarray | None
    """With discrete actions, 1 for each choice that is open and 0 for the others."""
    rewards: np.ndarray
    facts: dict[str, np.ndarray]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Layout:
    """Where some arrays lie in one vector. Fetching one array from JAX is faster than many."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    def unpack(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        arrays = {}
        start = 0
        for name, shape in self.shapes:
            stop = start + math.prod(shape)
            arrays[name] = vector[start:stop].reshape(shape)
            start = stop
        return arrays


def _pack(arrays: dict[str, Array]) -> tuple[Array, _Layout]:
    vector = jnp.concatenate([jnp.ravel(array).astype(float) for array in arrays.values()])
    return vector, _Layout(tuple((name, jnp.shape(array)) for name, array in arrays.items()))


def _run(episode: Episode, actions: Array, window: int, loops: Loops) -> Run:
    network = model_of(episode.scenario).network(episode.scenario, loops)
    policy = episode.policy(network, actions)
    return driver.run_with(policy, episode.scenario, network, window, episode.slots, loops)


def _view(episode: Episode, run: Run, at: Moment) -> dict[str, Array]:
    view = {"observations": jnp.clip(episode.observe(run, at), 0, 1)}
    if episode.choices is not None:
        view["allowed"] = episode.allowed(run, at)
    return view


@functools.partial(jax.jit, static_argnums=0)
def _start(
    window: int, episode: Episode, actions: Array, seed: Whole
) -> tuple[Moment, Whole, dict[str, Array]]:
    """Return slot 0, the number of slots to play, and the agents' view."""
    run = _run(episode, actions, window, PLAIN_LOOPS)
    at = Moment(jnp.int32(0), driver.first_state(run, seed), episode.first_memory(run))
    return at, run.end, _view(episode, run, at)


@functools.partial(jax.jit, static_argnums=(0, 1, 2), donate_argnums=4)
def _advance(
    window: int, backend: Serial, structure: Any, leaves: list[Array], at: Moment, actions: Array
) -> tuple[Moment, tuple[Array, _Layout]]:
    """Play one slot. The episode comes flattened, because flattening it in each call is slow."""
    episode = jax.tree.unflatten(structure, leaves)

    def play() -> tuple[Moment, tuple[Array, _Layout]]:
        run = _run(episode, actions, window, backend)
        state, slot = run.step(at.state, at.now)
        after = Moment(at.now + 1, state, episode.remember(run, at.memory, slot))
        outcome = {"rewards": episode.rewards(run, at, slot, after), "fault": run.faults(state)}
        return after, _pack(_view(episode, run, after) | outcome | episode.facts(run, slot, after))

    return backend.stored(play)


def _turn(arrays: dict[str, np.ndarray]) -> Turn:
    observations = arrays.pop("observations").astype(np.float32)
    allowed = arrays.pop("allowed", None)
    if allowed is not None:
        allowed = allowed.astype(np.int8)
    rewards = arrays.pop("rewards", np.zeros(0))
    return Turn(observations, allowed, rewards, facts=arrays)


class Game:
    """The episodes of one scenario.

    Nothing runs on JAX before the first `reset`. A vector environment makes one copy just to read
    its spaces and then forks, and JAX cannot be used across a fork once it has run.
    """

    def __init__(self, scenario: World, deadline: Numbers | None, slots: int | None) -> None:
        self._model = model_of(scenario)
        if is_traced(scenario):
            raise ValueError("an environment cannot be traced; make it outside jit, vmap and grad")
        if not hasattr(self._model, "episode_type"):
            raise ValueError(f"{self._model.name} has no environments; give it an episode_type")
        if slots is None:
            slots = min(_SLOTS, scenario.horizon or _SLOTS)
        slots = whole("slots", slots)
        scenario.require_slots(slots)
        self.episode = self._model.episode_type.of(scenario, slots, deadline)
        self.devices = scenario.devices
        self._window = self.episode.window
        driver.require_room(scenario, self._window, "use a smaller network, or a shorter deadline")
        self._backend = Serial()
        self._played = 0
        self._end = 0

    @property
    def is_over(self) -> bool:
        """Tell whether no episode is under way."""
        return self._played == self._end

    @property
    def last_slot(self) -> int:
        """The slot that the latest step played."""
        return self._played - 1

    @functools.cached_property
    def _flat_episode(self) -> tuple[list[Array], Any]:
        cpu = jax.local_devices(backend="cpu")[0]
        return jax.tree.flatten(jax.device_put(as_arrays(self.episode), cpu))

    def reset(self, seed: int | None, rng: np.random.Generator) -> Turn:
        """Start in the world that `simulate` sees with this seed, or with one from `rng`."""
        require_usable_jax()
        if seed is None:
            seed = int(rng.integers(_SEEDS))
        leaves, structure = self._flat_episode
        episode = jax.tree.unflatten(structure, leaves)
        # The policy's first state is needed, and does not depend on the actions.
        any_actions = self._checked(np.zeros(self.devices * self.episode.levers))
        self._at, end, view = _start(self._window, episode, any_actions, np.uint32(seed % _SEEDS))
        self._played = 0
        self._end = int(end)
        return _turn(jax.device_get(view))

    def step(self, actions: ArrayLike) -> Turn:
        """Play one slot with each device's action."""
        require_usable_jax()
        if self.is_over:
            raise ValueError("no episode is under way; call reset")
        actions = self._checked(actions)
        leaves, structure = self._flat_episode
        at = self.episode.with_room(self._at)
        self._at, (packed, layout) = _advance(
            self._window, self._backend, structure, leaves, at, actions
        )
        vector = np.array(packed)
        arrays = layout.unpack(vector)
        fault = int(arrays.pop("fault"))
        if np.isnan(vector).any() or fault & Fault.NAN.value:
            raise ValueError("a process of your own left the range from 0 to its maximum")
        if fault:
            remedies = self._model.result_type.remedies
            raise ValueError("; ".join(remedies[each] for each in Fault(fault)))
        self._played += 1
        return _turn(arrays)

    def _checked(self, actions: ArrayLike) -> np.ndarray:
        choices = self.episode.choices
        if choices is not None:
            picked = np.ravel(actions)
            if picked.size != self.devices or not np.isin(picked, np.arange(choices)).all():
                raise ValueError(
                    f"an action needs a whole number from 0 to {choices - 1} for each of "
                    f"{self.devices} devices; got {picked.tolist()!r:.60}"
                )
            return picked.astype(np.int32)
        levers = self.episode.levers
        numbers = np.asarray(actions, np.float32)
        if numbers.size != self.devices * levers or np.isnan(numbers).any():
            raise ValueError(
                f"an action needs {levers} number(s) for each of {self.devices} devices, and "
                f"no NaN; got shape {numbers.shape}"
            )
        return numbers.reshape(self.devices, levers)
