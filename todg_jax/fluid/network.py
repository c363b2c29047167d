"""What a policy may know in advance: sizes and maxima, but no distribution."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from todg_jax._arrays import entries, row
from todg_jax._loops import Loops
from todg_jax._node import Node, static
from todg_jax._text import call_text
from todg_jax._types import IndexPerDevice, Numbers, PerDevice, PerVM, Real, Table, Whole
from todg_jax.fluid.scenario import Scenario
from todg_jax.fluid.utility import Utility
from todg_jax.world.power import NO_PROCESSOR, Power
from todg_jax.world.seats import EachServer, Server
from todg_jax.world.world import Extent, Shape

_MOST_SELECTS = 4
"""Up to so many types, a select for each beats a gather, which does not vectorise."""
_MHZ_CUBED = 1e18
"""One MHz cubed, in hertz cubed."""


class Network(Node):
    """What a policy may know in advance: the sizes of the network, and the most that can happen.

    It has N devices, L channels, M servers and K task types, and each server has a VM for each
    type. Amounts are in Mbit per slot. You never make one: a policy is given it in `init`, and as
    `seen.network` in each slot.

    >>> import todg_jax as todg
    >>> scenario = todg.scenario("paper", devices=9, channels=4, servers=2)
    >>> network = todg.reset(scenario).seen.network
    >>> network.per_device(jnp.array([10, 20, 30])).shape, network.service_max.shape
    ((9,), (2, 3))
    """

    devices: int
    channels: int
    servers: int
    types: int
    device_type: tuple[int, ...] = static()
    arrival_max: PerDevice
    """a_max, the most that can arrive at each device in a slot."""
    capacity_max: Real
    """c_max, the largest capacity of any link."""
    send_max: PerDevice
    """The most that each device can send in a slot."""
    service_max: PerVM
    """u_max, the most that each VM can serve in a slot."""
    utility: Utility
    power: Power
    computes: bool
    """Whether the scenario gives devices processors."""
    uses_energy: bool
    stations: bool = False
    """Whether each server has `channels` of its own. Otherwise all servers share them."""
    loops: Loops = static(default=Loops())
    """The backend's form of loops over devices."""
    real: Extent | None = None
    """The true sizes in a padded world, which only built-in policies meet."""

    def __repr__(self) -> str:
        sizes = {name: getattr(self, name) for name in Shape._fields}
        return call_text("Network", sizes, str)

    @property
    def extent(self) -> Extent:
        """The sizes of the network itself, whatever those of its arrays."""
        kinds = np.array(self.device_type, np.int32)
        return self.real or Extent(self.devices, self.channels, self.servers, self.types, kinds)

    @property
    def of_type(self) -> Table:
        """Whether each device is of each type, (K, N)."""
        return np.arange(self.types)[:, None] == self.extent.device_type

    @property
    def all_channels(self) -> int | Whole:
        """The number of channels in the whole network, and so the most devices that can send."""
        if self.stations:
            return self.channels * self.servers
        return self.extent.channels

    @property
    def inflow_max(self) -> Real:
        """c_max * L, the most that a VM can receive in a slot."""
        return self.capacity_max * self.extent.channels

    @property
    def unit(self) -> Real:
        """The scale of what moves in a slot: the least of the greatest a_max, c_max and u_max.

        A processor that is faster than the last two takes their place.
        """
        offloaded = jnp.minimum(self.capacity_max, self.service_max.max())
        return jnp.minimum(
            self.arrival_max.max(), jnp.maximum(offloaded, self.power.local_max.max())
        )

    def per_device(self, per_type: Array) -> Array:
        """Spread values (..., K) over the devices of each type: (..., N)."""
        kind = self.extent.device_type
        if self.types > _MOST_SELECTS:
            return per_type.at[..., kind].get(mode="promise_in_bounds")
        spread = jnp.broadcast_to(per_type[..., :1], (*per_type.shape[:-1], self.devices))
        for k in range(1, self.types):
            spread = jnp.where(kind == k, per_type[..., k : k + 1], spread)
        return spread

    def at_vm(self, values: PerVM, server: Server) -> PerDevice:
        """Return for each device the value, of some (M, K), at its type's VM on a server."""
        if isinstance(server, EachServer):
            return entries(jnp.ravel(values), self.vm_of(server.index))
        return self.per_device(row(values, server))

    def vm_of(self, server: IndexPerDevice) -> IndexPerDevice:
        """Return the flat index m * K + k of the VM that each device sends to, or below 0."""
        return server * self.types + self.extent.device_type

    def per_vm(self, server: IndexPerDevice, values: PerDevice, greatest: bool = False) -> PerVM:
        """Sum non-negative values by the VM that each device sends to, or take their greatest."""
        vms = self.servers * self.types
        pooled = self.loops.pool(self.vm_of(server), jnp.asarray(values, float), vms, greatest)
        return pooled.reshape(self.servers, self.types)

    def per_type(self, values: Array, greatest: bool = False) -> Array:
        """Sum values (..., N) over the devices of each type, or take their greatest: (..., K).

        The greatest is at least 0.
        """
        table = jnp.where(self.of_type, jnp.asarray(values, float)[..., None, :], 0)
        if greatest:
            return table.max(-1, initial=0)
        return table.sum(-1)


def _power_of(world: Scenario) -> Power:
    """Convert a scenario's keys about energy to watts and Mbit per slot for each device."""

    def each(value: Numbers | None, default: float = 0.0) -> PerDevice:
        if value is None:
            value = default
        return jnp.broadcast_to(jnp.asarray(value, float), world.devices)

    local = world.local or NO_PROCESSOR
    return Power(
        local_max=each(local.frequency / local.cycles_per_bit * world.slot_seconds),
        local_peak=each(local.kappa * _MHZ_CUBED * local.frequency**3),
        transmit=each(world.transmit_power),
        budget=each(world.power_budget, np.inf),
        seconds=jnp.asarray(world.slot_seconds, float),
    )


@jax.jit
def network_of(world: Scenario) -> Network:
    """Return the sizes and declared maxima of a world."""
    devices = (world.devices,)
    vms = (world.servers, world.types)
    link_max = jnp.asarray(world.capacity.maximum() * world.capacity_scale)
    send_max = link_max.max((0, 1)) if link_max.ndim == 3 else link_max
    if world.send_limit is not None:
        send_max = jnp.minimum(send_max, world.send_limit.maximum())
    return Network(
        **Shape.of(world)._asdict(),
        device_type=world.device_type,
        arrival_max=jnp.broadcast_to(world.arrivals.maximum() * world.arrival_scale, devices),
        capacity_max=link_max.max(),
        send_max=jnp.broadcast_to(send_max, devices),
        service_max=jnp.broadcast_to(world.service.maximum() * world.service_scale, vms),
        utility=world.utility,
        power=_power_of(world),
        computes=world.local is not None,
        uses_energy=world.uses_energy,
        stations=world.stations,
        real=world.extent if world.extent.is_padded else None,
    )
