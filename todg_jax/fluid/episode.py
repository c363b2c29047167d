"""The fluid model as an environment: each device's action, observation and reward."""

import functools
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from todg_jax._arrays import ratio, smaller
from todg_jax._checks import shaped
from todg_jax._types import Numbers, PerDevice, PerType, PerVM
from todg_jax.core.episode import Episode, Moment
from todg_jax.engine.job import window_for
from todg_jax.fluid.network import Network
from todg_jax.fluid.policies import savings
from todg_jax.fluid.policies.base import Decision, Flows, Link, Observation, Policy
from todg_jax.fluid.policies.hard_deadline import checked_deadline
from todg_jax.fluid.policies.split import Split
from todg_jax.fluid.record import Slot
from todg_jax.fluid.run import FluidRun
from todg_jax.fluid.scenario import Scenario
from todg_jax.fluid.slot import observe
from todg_jax.world.links import best_weights
from todg_jax.world.seats import Server

_DEADLINE = 10
"""The deadline in slots, where neither the caller nor the scenario gives one."""
_AVERSION_TO_LOAD = 4
"""A VM that is just full weighs a fifth of an idle one, so devices spread over the servers."""
_LOAD_WITHOUT_SERVICE = 1e6
"""A VM that can serve nothing counts as far fuller than any other."""


class _Acting(Policy):
    """A policy for one slot, which follows the agents as far as each device can pay.

    Its state is each device's savings, or None in a scenario without energy.
    """

    shares: Float[Array, "N levers"]
    """From 0 to 1: the priority, and then the share of its processor that a device uses."""
    max_wait: PerDevice
    vm_wait: PerType

    def init(self, network: Network) -> PerDevice | None:
        if not network.uses_energy:
            return None
        return savings.first(network)

    def weight(
        self, state: PerDevice | None, seen: Observation, server: Server, rate: PerDevice
    ) -> PerDevice:
        if state is not None:
            rate = rate * savings.airtime(seen.network, state)
        load = seen.at_vm(_load(seen, self.vm_wait), server)
        room = 1 / (1 + _AVERSION_TO_LOAD * load)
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


def _load(seen: Observation, vm_wait: PerType) -> PerVM:
    """Return each VM's backlog, against the most that it could serve in time."""
    most = seen.network.service_max * vm_wait
    return jnp.where(most > 0, ratio(seen.server_backlog, most), _LOAD_WITHOUT_SERVICE)


def _throughput(at: Moment) -> PerDevice:
    return at.memory / jnp.maximum(at.now, 1)


class FluidEpisode(Episode):
    """Agents set priorities, and data expires in time. The memory is each device's served Mbit."""

    deadline: Numbers

    @classmethod
    def of(cls, scenario: Scenario, slots: int, deadline: Numbers | None) -> Self:
        if deadline is None:
            deadline = np.array(scenario.deadline or _DEADLINE)
        shaped("deadline", deadline, (scenario.devices,))
        return cls(scenario, np.int32(slots), checked_deadline(deadline))

    @property
    def features(self) -> int:
        return 8 + self.scenario.uses_energy

    @property
    def levers(self) -> int:
        return 1 + (self.scenario.local is not None)

    @property
    def window(self) -> int:
        longest_wait = min(int(np.max(self.deadline)), int(self.slots))
        return window_for(longest_wait)

    def policy(self, network: Network, actions: Array) -> _Acting:
        deadlines = jnp.broadcast_to(jnp.asarray(self.deadline, float), network.devices)
        vm_wait = Split.first(network, deadlines).most
        max_wait = deadlines - 1 - network.per_device(vm_wait)
        return _Acting((1 + jnp.clip(actions, -1, 1)) / 2, max_wait, vm_wait)

    def observe(self, run: FluidRun, at: Moment) -> Float[Array, "N features"]:
        network = run.network
        system = at.state.system
        seen = observe(self.scenario, network, system)
        most = network.arrival_max
        rates = best_weights(self.scenario, system.draws, lambda _, rate: rate, network.loops)
        features = [
            ratio(seen.backlog, run.policy.max_wait * most),
            ratio(seen.backlog, seen.backlog + network.send_max),
            ratio(seen.arrivals, most),
            ratio(most, most.max()),
            ratio(functools.reduce(jnp.maximum, rates), network.send_max),
            seen.least_in_reach(_load(seen, run.policy.vm_wait), 1),
            ratio(_throughput(at), most),
            network.utility.slope(_throughput(at)) / network.utility.beta,
        ]
        if network.uses_energy:
            features.append(savings.shortfall(system.policy))
        return jnp.stack(features, 1)

    def rewards(self, run: FluidRun, before: Moment, slot: Slot, after: Moment) -> PerDevice:
        # These differences sum to the episode's slots times its utility.
        utility = run.network.utility
        return after.now * utility(_throughput(after)) - before.now * utility(_throughput(before))

    def first_memory(self, run: FluidRun) -> PerDevice:
        return jnp.zeros(run.network.devices)

    def remember(self, run: FluidRun, memory: PerDevice, slot: Slot) -> PerDevice:
        return memory + slot.delivered.amount

    def facts(self, run: FluidRun, slot: Slot, after: Moment) -> dict[str, Array]:
        return {
            "served": slot.delivered.amount,
            "delay_max": slot.delivered.delay_max,
            "energy": slot.flows.power * run.network.power.seconds,
        }

    def joint_info(self, facts: dict[str, np.ndarray], now: int) -> dict[str, Any]:
        return facts | {"delay_max": float(facts["delay_max"].max())}
