"""The built-in measures. They cover the tasks that arrive after the warm-up, to their ends."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import ratio
from todg_jax._types import PerDevice, Real
from todg_jax.core.measure import Measure
from todg_jax.tasks.scenario import Network
from todg_jax.tasks.service import DROP_PLACES
from todg_jax.tasks.slot import Counted, Slot


class _Counts(NamedTuple):
    """The sums over a run, for each device."""

    arrived: PerDevice
    at_servers: PerDevice
    """The tasks that were placed at an edge server."""
    in_cloud: PerDevice
    ended: Counted
    handovers: PerDevice | None
    migrations: PerDevice | None


def _total(values: PerDevice | None) -> Real:
    """Sum over the devices. What a scenario cannot have is not sampled, and counts as 0."""
    if values is None:
        return jnp.zeros(())
    return values.sum()


def _per_type(network: Network, values: PerDevice) -> Array:
    return jnp.where(network.of_type, values, 0).sum(1)


class Counts(Measure):
    """What became of the tasks that arrived, and what that cost."""

    combine = "sum"

    def sample(self, slot: Slot) -> _Counts:
        servers = slot.seen.network.servers
        return _Counts(
            arrived=slot.new,
            at_servers=slot.new & (slot.place >= 1) & (slot.place <= servers),
            in_cloud=slot.new & (slot.place > servers),
            ended=slot.counted,
            handovers=slot.handovers,
            migrations=slot.migrations,
        )

    def report(self, combined: _Counts, network: Network, slots: Real) -> Mapping[str, Array]:
        (finished, *dropped), delay_sum, effort = combined.ended
        arrived = combined.arrived.sum()
        offloaded = combined.at_servers.sum() + combined.in_cloud.sum()
        success = ratio(finished, combined.arrived)
        by_place = itertools.zip_longest(DROP_PLACES, dropped, fillvalue=0.0)
        drops = {f"dropped_{place}": jnp.sum(counts) for place, counts in by_place}
        # Jain's index, over the devices that had a task: 1 if all succeed as often as each other.
        squares = (combined.arrived > 0).sum() * (success**2).sum()
        return drops | {
            "success_rate": ratio(finished.sum(), arrived),
            "drop_rate": ratio(sum(drops.values()), arrived),
            "arrived": arrived,
            "finished": finished.sum(),
            "delay_mean": ratio(delay_sum.sum(), finished.sum()),
            "energy": effort.joules.sum(),
            "server_energy": _total(effort.server_joules) + slots * network.idle_joules.sum(),
            "local_share": ratio(arrived - offloaded, arrived),
            "edge_share": ratio(combined.at_servers.sum(), arrived),
            "cloud_share": ratio(combined.in_cloud.sum(), arrived),
            "fairness": jnp.where(squares > 0, ratio(success.sum() ** 2, squares), 1),
            "unused_share": ratio(effort.lost_shares.sum(), effort.shares.sum()),
            "handovers": _total(combined.handovers),
            "migrations": _total(combined.migrations),
            "device_arrived": combined.arrived,
            "device_success_rate": success,
            "device_energy": effort.joules,
            "type_finished": _per_type(network, finished),
            "type_success_rate": ratio(
                _per_type(network, finished), _per_type(network, combined.arrived)
            ),
            "type_delay_mean": ratio(_per_type(network, delay_sum), _per_type(network, finished)),
        }


class LongestDelay(Measure):
    """The longest delay of a task that finished."""

    combine = "max"

    def sample(self, slot: Slot) -> PerDevice:
        return slot.delay_max

    def report(self, combined: PerDevice, network: Network, slots: Real) -> Mapping[str, Array]:
        return {"delay_max": combined.max()}


BUILT_IN = (Counts(), LongestDelay())
