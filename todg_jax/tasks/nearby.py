"""The few places that are near each device, for policies whose cost must not grow with a city."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import row
from todg_jax._types import FlagPerDevice, IndexPerDevice, Numbers
from todg_jax.tasks.scenario import Network, TaskScenario
from todg_jax.world.draws import Draws
from todg_jax.world.links import rates_by_seat
from todg_jax.world.seats import at_seat, by_seat, by_server, reaches, seat_of


@dataclasses.dataclass(frozen=True)
class Nearby:
    """Each device's R servers: those that it has links to, in no fixed order.

    A device's *options* are itself, those servers, and any cloud. Where it has links to all
    servers, R is M, and option p is place p.
    """

    _network: Network
    _access: IndexPerDevice
    _scenario: TaskScenario
    _draws: Draws

    @property
    def count(self) -> int:
        """The number of servers that each device has links to, R."""
        return self._scenario.seats

    @property
    def options(self) -> int:
        """The number of each device's options."""
        return self._network.places - self._network.servers + self.count

    def of_servers(self, values: Array) -> Array:
        """Pick from the servers' values, (M,), those of each device's servers, (R, N) or (R, 1)."""
        return by_seat(self._draws.near, values)

    def of_remote(self, values: Numbers, in_cloud: Numbers | None) -> Array:
        """Return `of_servers`, with a last row for the cloud if there is one."""
        table = self.of_servers(jnp.asarray(values))
        if self._network.cloud_speed is None or in_cloud is None:
            return table
        return jnp.concatenate([table, jnp.full_like(table[:1], in_cloud)])

    @property
    def hosts(self) -> Array:
        """The server of each option but the device, counted from 0. The cloud is M."""
        servers = self._network.servers
        if self._draws.near is None:
            return jnp.arange(self.options - 1, dtype=jnp.int32)[:, None]
        return jnp.pad(
            self._draws.near, ((0, self.options - 1 - self.count), (0, 0)), constant_values=servers
        )

    @property
    def rates(self) -> Array:
        """The Mbit that the link to each of these servers can carry in this slot, (R, N).

        It is the mean over any channels, and 0 where the server is out of reach.
        """
        network = self._network
        rates = rates_by_seat(self._scenario, self._draws)
        if network.channels == 1:
            return rates[:, 0]
        # A large mean is a call to a library, which the CPU's single kernel cannot hold.
        total = network.loops.total(network.channels, lambda channel: row(rates, channel, 1))
        return total / network.channels

    @property
    def connected(self) -> FlagPerDevice:
        """Whether each device is in reach of the server that it talks to over a backhaul."""
        if self._draws.reachable is None:
            return jnp.ones(self._network.devices, bool)
        return reaches(self._draws.near, self._draws.reachable, self._access)

    @property
    def usable(self) -> Array:
        """Whether each device can use each of its options now, (options, N)."""
        network = self._network
        remote = self._draws.reachable
        if network.backhaul is not None:
            speeds = self.of_remote(self._draws.service[:, 0], network.cloud_speed)
            remote = (speeds > 0) & self.connected
        elif remote is None:
            remote = jnp.ones((network.servers, network.devices), bool)
        return jnp.concatenate([(network.local_speed > 0)[None], remote])

    def at_access(self, table: Array) -> Array:
        """Pick from a table (R, N) the entry of the server that each device talks to."""
        return at_seat(table, seat_of(self._draws.near, self._access)[0])

    def place_of(self, option: IndexPerDevice) -> IndexPerDevice:
        """Turn each device's option into the place that `Policy.place` returns."""
        if self._draws.near is None:
            return option
        return jnp.where(option > 0, 1 + at_seat(self.hosts, jnp.maximum(option - 1, 0)), 0)

    def by_place(self, table: Array, otherwise: Numbers) -> Array:
        """Widen a table (options, N) to one with a row for each place."""
        local, near, cloud = jnp.split(table, [1, 1 + self.count])
        servers = by_server(self._draws.near, near, self._network.servers, otherwise)
        return jnp.concatenate([local, servers, cloud])
