"""How long a new task would take at each place, judged from what its device can see."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import larger, ratio, smaller
from todg_jax._types import IndexPerDevice, Numbers
from todg_jax.tasks.observation import Observation, whole_slots

CROWDING = 0.3
"""The share of a server's present load that a new task expects to meet there. Most of it will be
gone when the upload ends. This value did best on `tang` and `qeco`."""


class Estimate(NamedTuple):
    """The slots that each part of a route would take. Each field is (options, N)."""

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
    """Return the Mbit per slot of an upload for each option but the device, (options - 1, N)."""
    network = seen.network
    nearby = seen.nearby
    rates = nearby.rates
    if network.uplinks == "shared":
        # A device that is sending already is one of the senders.
        rates = rates / larger(nearby.of_servers(seen.senders) + (seen.uplink_backlog == 0), 1)
    elif network.stations:
        rates = rates / larger(nearby.of_servers(seen.senders) / network.channels, 1)
    elif network.uplinks == "channels":
        rates = rates / larger(seen.senders.sum() / network.channels, 1)
    if network.backhaul is None:
        return rates
    # With a backhaul, every upload goes over the link to the device's nearest server.
    return jnp.broadcast_to(nearby.at_access(rates), (nearby.options - 1, network.devices))


def crossing(seen: Observation, mbit: Array) -> Array:
    """Count the slots that an amount takes over an idle backhaul."""
    backhaul = seen.network.backhaul
    assert backhaul is not None
    return whole_slots(mbit, jnp.asarray(backhaul.rate)) + (mbit > 0) * backhaul.latency


def estimate(seen: Observation, crowding: Numbers = CROWDING) -> Estimate:
    """Estimate the new task's route through each option, at the present rates and loads."""
    network = seen.network
    nearby = seen.nearby
    rates = usable_rates(seen)
    speeds = nearby.of_remote(
        seen.server_speed / (1 + crowding * seen.sharers), network.cloud_speed
    )
    in_the_way = nearby.of_remote(crowding * ratio(seen.server_backlog, seen.server_speed), 0)
    radio = whole_slots(seen.size, rates)
    if network.downlink is not None:
        radio += whole_slots(seen.result, network.downlink)
    backhaul = jnp.zeros_like(radio)
    if network.backhaul is not None:
        both_ways = crossing(seen, seen.size) + crossing(seen, seen.result)
        backhaul = jnp.where(nearby.hosts == seen.access, 0, both_ways)
    best_rate = -_least(-rates)
    wait = jnp.broadcast_to(seen.uplink_wait(best_rate), radio.shape)
    # The load will have changed by then, so this part is not rounded to whole slots.
    compute = jnp.where(speeds > 0, larger(seen.cycles / speeds, 1), jnp.inf)
    compute += in_the_way

    nothing = jnp.zeros((1, network.devices))
    local = whole_slots(seen.cycles, network.local_speed)
    return Estimate(
        wait=jnp.concatenate([seen.local_wait[None], wait]),
        radio=jnp.concatenate([nothing, radio]),
        backhaul=jnp.concatenate([nothing, backhaul]),
        compute=jnp.concatenate([local[None], compute]),
    )


def cheapest(seen: Observation, costs: Array) -> IndexPerDevice:
    """Choose each device's place by its options' costs, (options, N), if one is in reach."""
    nearby = seen.nearby
    # A place in reach must beat one out of reach even if its own cost is infinite.
    costs = jnp.where(nearby.usable, smaller(costs, jnp.finfo(costs.dtype).max), jnp.inf)
    # This is `argmin`, which XLA would compile to scalar code.
    options = jnp.arange(len(costs), dtype=jnp.int32)[:, None]
    option = jnp.where(costs <= _least(costs), options, len(costs)).min(0)
    # A NaN matches no option. That must stay a place which does not exist, so that it is reported.
    return jnp.where(option < len(costs), nearby.place_of(option), seen.network.places)
