"""Simple rules for where a task runs."""

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import entries, larger, ratio
from todg_jax._checks import amount, shaped
from todg_jax._types import IndexPerDevice, Numbers, Range, Tree
from todg_jax.tasks.observation import Observation, whole_slots
from todg_jax.tasks.policies.base import FORWARD, MIGRATE, Policy, Stranded
from todg_jax.tasks.policies.estimates import CROWDING, cheapest, crossing, estimate, usable_rates
from todg_jax.tasks.scenario import Network

_TIE_BREAK = 0.5
"""The most slots by which `EarliestFinish` shifts a server's estimate to spread the devices."""


class Local(Policy):
    """Every task runs on its own device. A device without a processor drops them all.

    >>> import todg_jax as todg
    >>> todg.simulate(todg.scenario("qeco"), todg.tasks.Local(), slots=100).local_share.tolist()
    [1.0]
    """

    def place(self, state: None, seen: Observation) -> IndexPerDevice:
        return jnp.zeros(seen.network.devices, jnp.int32)


class Random(Policy):
    """Every task goes to a random place within reach, of which its own device is one.

    >>> import todg_jax as todg
    >>> result = todg.simulate(todg.scenario("qeco"), todg.tasks.Random(), slots=1000)
    >>> round(float(result.local_share[0]), 1)
    0.3
    """

    def place(self, state: None, seen: Observation) -> IndexPerDevice:
        reachable = seen.nearby.usable
        # Row p counts the options in reach up to p. A kernel cannot hold `cumsum`.
        counts = [reachable[0].astype(jnp.int32)]
        for row in reachable[1:]:
            counts.append(counts[-1] + row)
        wanted = (seen.uniform(counts[-1].shape) * counts[-1]).astype(jnp.int32)
        option = sum((count <= wanted).astype(jnp.int32) for count in counts)
        return seen.nearby.place_of(jnp.where(counts[-1] > 0, option, 0))


class Offload(Policy):
    """Every task goes to a random edge server within reach, or stays if there is none.

    Args:
        nearest: Take the server that the device talks to, or else the one of its best link.

    >>> import todg_jax as todg
    >>> todg.simulate(todg.scenario("qeco"), todg.tasks.Offload(), slots=100).edge_share.tolist()
    [1.0]
    """

    nearest: bool = False

    def place(self, state: None, seen: Observation) -> IndexPerDevice:
        network = seen.network
        nearby = seen.nearby
        if not self.nearest:
            liking = seen.uniform((nearby.count, network.devices))
        elif network.backhaul is None:
            liking = nearby.rates
        else:
            liking = nearby.hosts[: nearby.count] == seen.access
        # Every server costs less than the device and the cloud, which are the last resorts.
        after_servers = network.places - 1 - network.servers
        costs = jnp.pad(-liking.astype(float), ((1, after_servers), (0, 0)), constant_values=1)
        return cheapest(seen, costs)


class EarliestFinish(Policy):
    """Every task goes where it should finish first, at the present queues, rates and loads.

    Args:
        caution: A factor on the estimated delay of every place but the device. Above 1 it leaves
            more of the shared links and servers to other devices.
        crowding: The share of a server's present load that a task expects to meet there.
        chooses_handover: Decide for each task whether it migrates or is forwarded, by which
            should finish first. Otherwise the scenario's `on_handover` holds.

    >>> import todg_jax as todg
    >>> result = todg.simulate(todg.scenario("qeco"), todg.tasks.EarliestFinish(), slots=100)
    >>> bool(result.success_rate[0] > 0.95)
    True
    """

    caution: Numbers = 1.0
    crowding: Numbers = CROWDING
    chooses_handover: bool = False

    def __post_init__(self) -> None:
        for name in ("caution", "crowding"):
            self._set(**{name: amount(name, getattr(self, name), positive=name == "caution")})
            shaped(name, getattr(self, name))

    def parameter_ranges(self, network: Network) -> dict[str, Range]:
        return {"caution": Range(), "crowding": Range(unit=CROWDING)}

    def _costs(self, seen: Observation, delays: Array) -> Array:
        """Return the cost of each option, (options, N), from its estimated delay."""
        servers = seen.nearby.count
        devices = jnp.arange(seen.network.devices, dtype=jnp.int32)
        options = jnp.arange(len(delays), dtype=jnp.int32)[:, None]
        # Devices that see the same loads would all pick the same server. So each has its own
        # order of preference, which turns from slot to slot.
        turn = (options + devices + seen.slot) % servers
        remote = self.caution * delays + _TIE_BREAK * turn / servers
        return jnp.where(options == 0, delays, remote)

    def place(self, state: None, seen: Observation) -> IndexPerDevice:
        return cheapest(seen, self._costs(seen, estimate(seen, self.crowding).total))

    def on_handover(self, state: Tree, seen: Observation, tasks: Stranded) -> Array | None:
        if not self.chooses_handover:
            return None
        # The task is one of its old server's sharers already, and would be one more at the new.
        old_speed = entries(seen.server_speed / larger(seen.sharers, 1), tasks.server)
        new_speed = entries(seen.server_speed / (1 + seen.sharers), seen.access)
        forwarded = whole_slots(tasks.cycles, old_speed) + crossing(seen, tasks.result)
        migrated = crossing(seen, tasks.size) + whole_slots(tasks.cycles, new_speed)
        return jnp.where(migrated < forwarded, MIGRATE, FORWARD)


class Backpressure(Policy):
    """Our adaptation of TODG's rule to whole tasks. It has none of TODG's guarantees.

    TODG sends where (the device's backlog - the server's backlog) * rate is greatest, if that is
    above 0. Here backlogs are in slots of work. The device's is that of its processor with the new
    task, and a server's is that of the whole way there: the uplink, any backhaul, and the server.

    Args:
        caution: A factor on the backlog of every place but the device.

    >>> import todg_jax as todg
    >>> result = todg.simulate(todg.scenario("qeco"), todg.tasks.Backpressure(), slots=100)
    >>> bool(result.success_rate[0] > 0.85)
    True
    """

    caution: Numbers = 1.0

    def __post_init__(self) -> None:
        shaped("caution", self.caution)
        self._set(caution=amount("caution", self.caution, positive=True))

    def parameter_ranges(self, network: Network) -> dict[str, Range]:
        return {"caution": Range()}

    def place(self, state: None, seen: Observation) -> IndexPerDevice:
        network = seen.network
        rates = usable_rates(seen)
        times = estimate(seen, crowding=0.0)
        queued = seen.nearby.of_remote(ratio(seen.server_backlog, seen.server_speed), 0)
        upload = jnp.where(rates > 0, (seen.uplink_backlog + seen.size) / rates, jnp.inf)
        away = upload + times.backhaul[1:] + queued + times.compute[1:]
        at_home = ratio(seen.local_backlog + seen.cycles, network.local_speed)
        weights = jnp.where(rates > 0, (at_home - self.caution * away) * rates, 0)
        # A device without a processor has no backlog to compare, and takes the shortest way.
        costs = jnp.where(network.local_speed > 0, -weights, away)
        return cheapest(seen, jnp.concatenate([jnp.zeros_like(costs[:1]), costs]))
