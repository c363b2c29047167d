"""What both environments share: from each device's action to its observation and reward."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from todg_jax._arrays import ratio, row, smaller
from todg_jax._checks import is_traced, shaped, whole
from todg_jax._tracing import as_arrays
from todg_jax._types import Numbers, PerDevice, Whole
from todg_jax.backends.serial.backend import Serial
from todg_jax.core.episode import Episode
from todg_jax.engine.job import checked_window
from todg_jax.envs.forks import require_usable_jax
from todg_jax.fluid import slot
from todg_jax.fluid.ledger import walk as ledger
from todg_jax.fluid.network import Network, network_of
from todg_jax.fluid.policies import savings
from todg_jax.fluid.policies.base import Decision, Flows, Link, Observation, Policy
from todg_jax.fluid.policies.hard_deadline import checked_deadline
from todg_jax.fluid.policies.split import Split
from todg_jax.fluid.scenario import Scenario
from todg_jax.fluid.stepping import require_room
from todg_jax.world.links import best_weights

_DEADLINE = 10
_SLOTS = 500
_LONGEST_WINDOW = 2**30
_OUTCOMES = ("rewards", "served", "delay_max", "energy")
_SEEDS = 2**31 - 2**20


class _Acting(Policy):
    """A policy for one slot, which follows the agents as far as each device can pay.

    Its state is each device's savings, or None in a scenario without energy.
    """

    shares: Float[Array, "N actions"]
    """From 0 to 1: the priority, and then the share of its processor that a device uses."""
    max_wait: PerDevice
    vm_wait: Float[Array, "K"]

    def weight(
        self, state: PerDevice | None, seen: Observation, server: Whole, rate: PerDevice
    ) -> PerDevice:
        if state is not None:
            rate = rate * savings.airtime(seen.network, state)
        room = 1 / (1 + 4 * seen.network.per_device(row(_load(seen, self.vm_wait), server)))
        return self.shares[:, 0] * smaller(rate, seen.backlog) * room

    def decide(self, state: PerDevice | None, seen: Observation, link: Link) -> Decision:
        decision = Decision(
            local=self.shares[:, -1] * seen.network.power.local_max,
            max_wait=self.max_wait,
            server_max_wait=jnp.broadcast_to(self.vm_wait, seen.server_backlog.shape),
        )
        if state is None:
            return decision
        return savings.limited(state, seen.network, link, decision)

    def update(
        self,
        state: PerDevice | None,
        seen: Observation,
        link: Link,
        decision: Decision,
        flows: Flows,
    ) -> PerDevice | None:
        if state is None:
            return None
        return savings.following(seen.network, state, flows)


def _load(seen: Observation, vm_wait: Array) -> Float[Array, "M K"]:
    """Each VM's backlog, against the most that it could serve in time."""
    most = seen.network.service_max * vm_wait
    return jnp.where(most > 0, ratio(seen.server_backlog, most), 1e6)


class _Episode(NamedTuple):
    system: slot.State
    ledger: ledger.Ledger
    served: PerDevice


class _Rules(NamedTuple):
    scenario: Scenario
    max_wait: PerDevice
    vm_wait: Float[Array, "K"]


def _throughput(episode: _Episode) -> PerDevice:
    return episode.served / jnp.maximum(episode.system.draws.slot, 1)


def _observed(rules: _Rules, network: Network, episode: _Episode) -> Float[Array, "N features"]:
    scenario, max_wait, vm_wait = rules
    seen, most = slot.observe(network, episode.system), network.arrival_max
    rates = best_weights(scenario, episode.system.draws, lambda _, rate: rate, network.loops)
    loads = jnp.where(seen.reachable, network.per_device(_load(seen, vm_wait)), 1)
    features = [
        ratio(seen.backlog, max_wait * most),
        ratio(seen.backlog, seen.backlog + network.send_max),
        ratio(seen.arrivals, most),
        ratio(most, most.max()),
        ratio(functools.reduce(jnp.maximum, rates), network.send_max),
        loads.min(0),
        ratio(_throughput(episode), most),
        network.utility.slope(_throughput(episode)) / network.utility.beta,
    ]
    if network.uses_energy:
        features.append(savings.shortfall(episode.system.policy))
    return jnp.clip(jnp.stack(features, 1), 0, 1)


@functools.partial(jax.jit, static_argnums=0)
def _start(window: int, rules: _Rules, seed: Whole) -> tuple[_Episode, Array]:
    network = network_of(rules.scenario)
    zeros = jnp.zeros(network.devices)
    saved = savings.first(network) if network.uses_energy else None
    system = slot.first_state(rules.scenario, network, saved, seed, window)
    episode = _Episode(system, ledger.open_ledger(network, window, percentiles=False), zeros)
    return episode, _observed(rules, network, episode)


@functools.partial(jax.jit, static_argnums=0, donate_argnums=2)
def _advance(
    backend: Serial, rules: _Rules, episode: _Episode, actions: Array
) -> tuple[_Episode, Array]:
    """The next state, and one table with a column for each feature and each of `_OUTCOMES`."""

    def play() -> tuple[_Episode, Array]:
        network, before = network_of(rules.scenario).replace(loops=backend), episode.system
        policy = _Acting((1 + jnp.clip(actions, -1, 1)) / 2, rules.max_wait, rules.vm_wait)
        setting = slot.Setting(rules.scenario, network, policy, backend.auction, jnp.int32(1))
        after, events = slot.play_slot(setting, before)
        book, delivered, _ = ledger.follow(episode.ledger, before, events, after, None)
        following = _Episode(after, book, episode.served + delivered.amount)
        # These differences sum to the episode's slots times its utility.
        old, new = (
            each.system.draws.slot * network.utility(_throughput(each))
            for each in (episode, following)
        )
        joules = events.flows.power * network.power.seconds
        outcome = jnp.stack([new - old, delivered.amount, delivered.delay_max, joules], 1)
        return following, jnp.concatenate([_observed(rules, network, following), outcome], 1)

    return backend.stored(play)


class Step(NamedTuple):
    """A row for each device."""

    observations: np.ndarray
    rewards: np.ndarray
    served: np.ndarray
    delay_max: np.ndarray
    energy: np.ndarray
    """The joules spent in the slot."""
    last: bool


class Episodes(Episode):
    """One episode at a time, on the CPU.

    Nothing runs on JAX before the first `reset`. A vector environment makes one copy just to read
    its spaces and then forks, and JAX cannot be used across a fork once it has run.
    """

    def __init__(self, scenario: Scenario, deadline: Numbers | None, slots: int | None) -> None:
        if not isinstance(scenario, Scenario) or is_traced(scenario):
            raise ValueError(
                f"scenario must come from todg_jax.scenario(...), got {scenario!r:.60}"
            )
        if deadline is None:
            deadline = np.array(scenario.deadline or _DEADLINE)
        if slots is None:
            slots = min(_SLOTS, scenario.horizon or _SLOTS)
        shaped("deadline", deadline, (scenario.devices,))
        self.slots = whole("slots", slots)
        scenario.require_slots(self.slots)
        self._scenario = scenario
        self._deadline = checked_deadline(deadline)
        longest_wait = min(int(np.max(deadline)), self.slots)
        self._window = checked_window(min(longest_wait + 3, _LONGEST_WINDOW))
        require_room(scenario, self._window, "use a smaller network, or a shorter deadline")
        self._backend = Serial()
        self._slot = self.slots
        self.devices = scenario.devices
        self.actions = 1 if scenario.local is None else 2
        self.features = 9 if scenario.uses_energy else 8

    @functools.cached_property
    def _rules(self) -> _Rules:
        network = network_of(self._scenario)
        deadlines = jnp.broadcast_to(jnp.asarray(self._deadline, float), self.devices)
        vm_wait = Split.first(network, deadlines).most
        max_wait = deadlines - 1 - network.per_device(vm_wait)
        rules = _Rules(as_arrays(self._scenario), max_wait, vm_wait)
        return jax.device_put(rules, jax.local_devices(backend="cpu")[0])

    def reset(self, seed: int | None, rng: np.random.Generator) -> np.ndarray:
        """The world that `simulate` sees with this seed, or with one from `rng`."""
        require_usable_jax()
        world = np.uint32(rng.integers(_SEEDS) if seed is None else seed % _SEEDS)
        self._episode, observations = _start(self._window, self._rules, world)
        self._slot = 0
        return np.array(observations, np.float32)

    def step(self, actions: ArrayLike) -> Step:
        require_usable_jax()
        if self._slot >= self.slots:
            raise ValueError("no episode is under way; call reset")
        actions = np.asarray(actions, np.float32)
        if actions.size != self.devices * self.actions or np.isnan(actions).any():
            raise ValueError(
                f"an action needs {self.actions} number(s) for each of {self.devices} devices, and "
                f"no NaN; got shape {actions.shape}"
            )
        actions = actions.reshape(self.devices, self.actions)
        self._episode, table = _advance(self._backend, self._rules, self._episode, actions)
        table = np.asarray(table)
        if np.isnan(table).any():
            raise ValueError("a process of your own left the range from 0 to its maximum")
        self._slot += 1
        observations = table[:, : self.features].astype(np.float32)
        outcomes = dict(zip(_OUTCOMES, table[:, self.features :].T.copy(), strict=True))
        return Step(observations=observations, last=self._slot == self.slots, **outcomes)
