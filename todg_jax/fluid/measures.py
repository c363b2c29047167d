"""The built-in measures. Amounts are those that really moved, never the decided ones."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import larger, ratio
from todg_jax._types import PerDevice, PerVM, Real
from todg_jax.core.measure import Measure
from todg_jax.fluid.network import Network
from todg_jax.fluid.record import Slot


class _Amounts(NamedTuple):
    """What `Traffic` sums over the slots."""

    arrived: PerDevice
    dropped: PerDevice
    server_dropped: PerVM
    served: PerDevice
    delay_sum: PerDevice
    late_served: PerDevice
    """The late amounts are those of the second half of the measured slots."""
    late_delay_sum: PerDevice
    overdue: PerDevice | None
    """What was served after its deadline."""


class _Sums(NamedTuple):
    """Sums over the devices of each type, or over all devices."""

    arrived: Array
    dropped: Array
    served: Array
    delay_sum: Array
    late_served: Array
    late_delay_sum: Array
    shares: Array
    squares: Array
    devices: Array
    utility: Array
    admitted_utility: Array
    server_dropped: Array

    @property
    def fairness(self) -> Array:
        """Jain's index: 1 if all get the same, which may be nothing, and 1 / N if one gets all."""
        return jnp.where(self.squares == 0, 1, ratio(self.shares**2, self.devices * self.squares))


class Traffic(Measure):
    """What became of the data that arrived, and the utility of that."""

    combine = "sum"

    def sample(self, slot: Slot) -> _Amounts:
        delivered = slot.delivered
        # This is 0 in the first half of the measured slots, and 1 in the second.
        late = jnp.floor(2 * slot.progress)
        return _Amounts(
            arrived=slot.seen.arrivals,
            dropped=slot.flows.dropped,
            server_dropped=slot.flows.server_dropped,
            served=delivered.amount,
            delay_sum=delivered.delay_sum,
            late_served=late * delivered.amount,
            late_delay_sum=late * delivered.delay_sum,
            overdue=delivered.overdue,
        )

    def report(self, combined: _Amounts, network: Network, slots: Real) -> Mapping[str, Array]:
        arrived, dropped, server_dropped, served, delay_sum, *late, _ = combined
        utility = network.utility
        sum_rows = network.loops.sum_rows
        # Jain's index is the same at any scale, and at this one its squares cannot overflow.
        share = ratio(served, served.max())
        real = jnp.arange(network.devices) < network.extent.devices
        utilities = utility(served / slots), utility((arrived - dropped) / slots)
        # All go into one table, in the order of `_Sums`, since each sum is a loop to compile.
        amounts = arrived, dropped, served, delay_sum, *late
        rows = jnp.stack([*amounts, share, share**2, real, *utilities])
        by_type = sum_rows(jnp.where(network.of_type.T[..., None], rows.T[:, None], 0))
        by_type = jnp.column_stack([by_type, sum_rows(server_dropped)])
        each = _Sums(*by_type.T)
        whole = _Sums(*sum_rows(by_type))
        delay = ratio(whole.delay_sum, whole.served)
        late_delay = ratio(whole.late_delay_sum, whole.late_served)
        return {
            "utility": whole.utility,
            "paper_utility": whole.admitted_utility - utility.beta * whole.server_dropped / slots,
            "arrived": whole.arrived,
            "served": whole.served,
            "dropped_device": whole.dropped,
            "dropped_server": whole.server_dropped,
            "delay_mean": delay,
            "delay_drift": jnp.where(late_delay > 0, late_delay / delay - 1, 0),
            "drop_rate": ratio(whole.dropped + whole.server_dropped, whole.arrived),
            "fairness": whole.fairness,
            "device_served": served,
            "type_served": each.served,
            "type_delay_mean": ratio(each.delay_sum, each.served),
            "type_drop_rate": ratio(each.dropped + each.server_dropped, each.arrived),
            "type_fairness": each.fairness,
        }


def on_time(traffic: _Amounts, network: Network) -> dict[str, Array]:
    """Return the data served within its deadline over that which arrived, in all and by device."""
    assert traffic.overdue is not None
    punctual = larger(traffic.served - traffic.overdue, 0)
    in_all, arrived = network.loops.sum_rows(jnp.stack([punctual, traffic.arrived], 1))
    return {"on_time": ratio(in_all, arrived), "device_on_time": ratio(punctual, traffic.arrived)}


class Backlog(Measure):
    """All the data that is queued at the end."""

    combine = "last"

    def sample(self, slot: Slot) -> tuple[PerDevice, PerVM]:
        return slot.backlog, slot.server_backlog

    def report(self, combined: tuple[PerDevice, PerVM], network: Network, slots: Real) -> Real:
        return network.loops.sum_rows(jnp.append(*combined))


class LongestDelay(Measure):
    """The longest delay of any data that was served."""

    combine = "max"

    def sample(self, slot: Slot) -> PerDevice:
        return slot.delivered.delay_max

    def report(self, combined: PerDevice, network: Network, slots: Real) -> Mapping[str, Array]:
        return {
            "delay_max": combined.max(),
            "type_delay_max": network.per_type(combined, greatest=True),
            "device_delay_max": combined,
        }


class Energy(Measure):
    """What devices computed themselves, and the energy that they spent."""

    combine = "sum"

    def sample(self, slot: Slot) -> tuple[PerDevice, ...]:
        # A run without energy carries no sums for it.
        if not slot.seen.network.uses_energy:
            return ()
        return slot.flows.local, slot.flows.power

    def report(
        self, combined: tuple[PerDevice, ...], network: Network, slots: Real
    ) -> Mapping[str, Array]:
        local, watts = combined or jnp.zeros((2, network.devices))
        totals = network.loops.sum_rows(jnp.stack([local, watts], 1)) if combined else (0.0, 0.0)
        return {
            "served_local": jnp.asarray(totals[0]),
            "energy": totals[1] * network.power.seconds,
            "device_power": watts / slots,
        }


class Messages(Measure):
    """What the servers said to each other in order to match."""

    def sample(self, slot: Slot) -> Mapping[str, Array]:
        return {"rounds": slot.matching.rounds, "message_volume": slot.matching.volume}


TRAFFIC = Traffic()
BUILT_IN = (TRAFFIC, Backlog(), LongestDelay(), Energy(), Messages())
