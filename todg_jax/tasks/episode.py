"""Whole tasks as an environment: each device places its new task, and is paid when that ends."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from todg_jax._arrays import ratio
from todg_jax._types import IndexPerDevice, PerDevice
from todg_jax.core.episode import Episode, Moment
from todg_jax.tasks.observation import Observation
from todg_jax.tasks.policies.base import Policy
from todg_jax.tasks.policies.estimates import estimate
from todg_jax.tasks.run import TaskRun
from todg_jax.tasks.scenario import Network
from todg_jax.tasks.slot import Setting, Slot, observe

_OWN_FEATURES = 6
_FEATURES_PER_SERVER = 3
_GROWTH = 4
"""A full table grows by this factor. Each new length is compiled anew, so there should be few."""


class _Acting(Policy):
    """A policy for one slot, which puts each task where its agent says."""

    places: IndexPerDevice

    def place(self, state: None, seen: Observation) -> IndexPerDevice:
        return self.places


def _seen(run: TaskRun, at: Moment) -> Observation:
    setting = Setting(run.scenario, run.network, run.policy, run.setup.match, run.slots, run.warmup)
    return observe(setting, at.state.system)[0]


def _against(need: Array, supply: Array | int) -> Array:
    """Compare two amounts: 0 for no need, 1/2 for a need that is just met, and 1 without hope."""
    return jnp.where(jnp.isinf(need), 1, ratio(need, need + supply))


class TaskEpisode(Episode):
    """A task earns 1 if it finishes in time and -1 if it is dropped, in the slot where it ends."""

    @property
    def choices(self) -> int:
        return 1 + self.scenario.servers + (self.scenario.cloud is not None)

    @property
    def features(self) -> int:
        return _OWN_FEATURES + self.choices + _FEATURES_PER_SERVER * self.scenario.servers

    def policy(self, network: Network, actions: IndexPerDevice) -> _Acting:
        return _Acting(actions)

    def observe(self, run: TaskRun, at: Moment) -> Array:
        seen = _seen(run, at)
        network = run.network
        rates = seen.rates
        best_rate = rates.max(0)
        # Queues matter to later tasks too, so they are not measured against this task's deadline.
        longest = self.scenario.longest_deadline
        own = [
            seen.arrived,
            seen.deadline / longest,
            _against(seen.size, best_rate * seen.deadline),
            _against(seen.cycles, network.server_speed.max() * seen.deadline),
            _against(seen.local_wait, longest),
            _against(seen.uplink_wait(best_rate), longest),
        ]
        delays = seen.nearby.by_place(estimate(seen).total, jnp.inf)
        delays = jnp.where(seen.reachable, _against(delays, seen.deadline), 1)
        backlogs = _against(seen.server_backlog, seen.server_speed * longest)
        groups = [
            jnp.stack(own, dtype=float),
            jnp.where(seen.arrived, delays, 0),
            ratio(rates, best_rate),
            jnp.broadcast_to(backlogs[:, None], rates.shape),
            jnp.broadcast_to(seen.sharers[:, None] / network.devices, rates.shape),
        ]
        return jnp.concatenate(groups).T

    def allowed(self, run: TaskRun, at: Moment) -> Array:
        reachable = _seen(run, at).reachable
        # The libraries need one open choice, so a task that can run nowhere stays on its device.
        stays = reachable[0] | ~reachable.any(0)
        return jnp.concatenate([stays[None], reachable[1:]]).T

    def rewards(self, run: TaskRun, before: Moment, slot: Slot, after: Moment) -> PerDevice:
        return slot.outcome.finished - slot.outcome.dropped

    def facts(self, run: TaskRun, slot: Slot, after: Moment) -> dict[str, Array]:
        """Beside the energy, give a column for each row of the table. Most hold no ending."""
        table = after.state.system.table
        return {
            "energy": slot.outcome.joules,
            "delay": slot.fates.delay.T,
            "dropped": slot.fates.dropped.T,
            # Facts travel as floats. An age stays exact there, however late its slot is.
            "age": (slot.seen.slot - table.entered).T,
            "joules": table.joules.T,
        }

    def joint_info(self, facts: dict[str, np.ndarray], now: int) -> dict[str, Any]:
        # This is a list, because vector environments stack arrays and need them of one length.
        ended = []
        for device, row in np.argwhere(facts["delay"]).tolist():
            task = {
                "slot": now - int(facts["age"][device, row]),
                "device": device,
                "reward": 1.0 - 2 * float(facts["dropped"][device, row]),
                "delay": int(facts["delay"][device, row]),
                "energy": float(facts["joules"][device, row]),
            }
            ended.append(task)
        return {"energy": facts["energy"], "ended": ended}

    def device_infos(self, facts: dict[str, np.ndarray], now: int) -> list[dict[str, Any]]:
        infos = [{"energy": joules, "ended": []} for joules in facts["energy"].tolist()]
        for task in self.joint_info(facts, now)["ended"]:
            infos[task["device"]]["ended"].append(task)
        return infos

    def with_room(self, at: Moment) -> Moment:
        """Keep each task's joules, and lengthen the table once its last row is in use."""
        system = at.state.system
        table = system.table
        if table.joules is None:
            # A run leaves this field out unless it is recorded.
            table = table._replace(joules=jnp.zeros_like(table.left))
        length = len(table.stage)
        enough = self.scenario.longest_deadline + self.scenario.late_sharer
        # A slot adds at most one row, so no task can find the table full.
        if length < enough and np.asarray(system.rows) == length:
            added = min(_GROWTH * length, enough) - length
            table = jax.tree.map(lambda field: jnp.pad(field, ((0, added), (0, 0))), table)
        return at._replace(state=at.state._replace(system=system._replace(table=table)))
