"""How long a new task would take at each place, judged from what its device can see."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import entries, larger, ratio, smaller
from todg_jax._types import IndexPerDevice, Numbers
from todg_jax.tasks.observation import Observation, whole_slots

CROWDING = 0.3
"""The share of a server's present load that a new task expects to meet there. Most of it will be
gone when the upload ends. This value did best on `tang` and `qeco`."""


class Estimate(NamedTuple):
    """The slots that each part of a route would take. Each field is (places, N)."""

    wait: Array
    """Behind the device's earlier tasks, at its processor or its uplink."""
    radio: Array
    """On the uplink and the downlink."""
    backhaul: Array
    compute: Array

    @property
    def total(self) -> Array:
        """The whole delay. It is infinite at a place that cannot be used."""
        return self.wait + self.radio + self.backhaul + self.compute


def _least(table: Array) -> Array:
    """Return `table.min(0)`, which for a large table would cost the CPU its single kernel."""
    while len(table) > 1:
        half = (len(table) + 1) // 2
        table = jnp.minimum(table[:half], table[-half:])
    return table[0]


def usable_rates(seen: Observation) -> Array:
    """Return the Mbit per slot of an upload for each server and any cloud, (places - 1, N)."""
    network = seen.network
    rates = seen.rates
    if network.uplinks == "shared":
        # A device that is sending already is one of the senders.
        rates = rates / larger(seen.senders[:, None] + (seen.uplink_backlog == 0), 1)
    elif network.uplinks == "channels":
        rates = rates / larger(seen.senders.sum() / network.channels, 1)
    if network.backhaul is None:
        return rates
    # With a backhaul, every upload goes over the link to the device's nearest server.
    nearest = entries(rates, seen.access, jnp.arange(network.devices))
    return jnp.broadcast_to(nearest, (network.places - 1, network.devices))


def crossing(seen: Observation, mbit: Array) -> Array:
    """Count the slots that an amount takes over an idle backhaul."""
    backhaul = seen.network.backhaul
    assert backhaul is not None
    return whole_slots(mbit, jnp.asarray(backhaul.rate)) + (mbit > 0) * backhaul.latency


def estimate(seen: Observation, crowding: Numbers = CROWDING) -> Estimate:
    """Estimate the new task's route through every place, at the present rates and loads."""
    network = seen.network
    remote = jnp.arange(network.places - 1)[:, None]
    rates = usable_rates(seen)
    speeds = seen.server_speed / (1 + crowding * seen.sharers)
    in_the_way = crowding * ratio(seen.server_backlog, seen.server_speed)
    if network.cloud_speed is not None:
        speeds = jnp.append(speeds, network.cloud_speed)
        in_the_way = jnp.append(in_the_way, 0)
    radio = whole_slots(seen.size, rates)
    if network.downlink is not None:
        radio += whole_slots(seen.result, network.downlink)
    backhaul = jnp.zeros_like(radio)
    if network.backhaul is not None:
        both_ways = crossing(seen, seen.size) + crossing(seen, seen.result)
        backhaul = jnp.where(remote == seen.access, 0, both_ways)
    best_rate = -_least(-rates)
    wait = jnp.broadcast_to(seen.uplink_wait(best_rate), radio.shape)
    # The load will have changed by then, so this part is not rounded to whole slots.
    compute = jnp.where(speeds[:, None] > 0, larger(seen.cycles / speeds[:, None], 1), jnp.inf)
    compute += in_the_way[:, None]

    nothing = jnp.zeros((1, network.devices))
    local = whole_slots(seen.cycles, network.local_speed)
    return Estimate(
        wait=jnp.concatenate([seen.local_wait[None], wait]),
        radio=jnp.concatenate([nothing, radio]),
        backhaul=jnp.concatenate([nothing, backhaul]),
        compute=jnp.concatenate([local[None], compute]),
    )


def cheapest(seen: Observation, costs: Array) -> IndexPerDevice:
    """Choose each device's place of least cost, (places, N), among those in reach; or else 0."""
    # A place in reach must beat one out of reach even if its own cost is infinite.
    costs = jnp.where(seen.reachable, smaller(costs, jnp.finfo(costs.dtype).max), jnp.inf)
    # This is `argmin`, which XLA would compile to scalar code.
    places = jnp.arange(len(costs), dtype=jnp.int32)[:, None]
    return jnp.where(costs <= _least(costs), places, len(costs)).min(0)
