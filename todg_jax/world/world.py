"""A network and the processes that drive it."""

import copy
import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from todg_jax._checks import amount, shaped
from todg_jax._node import Node, static
from todg_jax._types import Numbers, PerDevice
from todg_jax.fluid.network import Extent, Network
from todg_jax.fluid.utility import Utility
from todg_jax.world.layout import Layout
from todg_jax.world.power import Power, Processor, in_unit
from todg_jax.world.processes import Process

SCALES = ("arrival_scale", "capacity_scale", "service_scale")
WATTS = ("transmit_power", "power_budget")


class World(Node):
    """Sizes and processes, in slots and Mbit per slot."""

    channels: int
    servers: int
    types: int
    device_type: tuple[int, ...] = static()
    arrivals: Process
    capacity: Process
    service: Process
    send_limit: Process | None = None
    uptime: Process | None = None
    layout: Layout | None = None
    utility: Utility = Utility()
    horizon: int | None = static(default=None)
    """The number of slots that replayed values last."""
    deadline: tuple[int, ...] | None = static(default=None)
    """Each device's deadline in slots, if the scenario states one."""
    arrival_scale: Numbers = 1.0
    capacity_scale: Numbers = 1.0
    service_scale: Numbers = 1.0
    local: Processor | None = None
    transmit_power: Numbers | None = None
    power_budget: Numbers | None = None
    slot_seconds: Numbers = 1.0

    def __post_init__(self) -> None:
        for name in ("arrivals", "capacity", "service", "send_limit"):
            if not isinstance(getattr(self, name), Process | None):
                raise ValueError(f"set {name} with todg_jax.scenario(name, {name}=...)")
        shapes = (self.devices,), (self.devices,), (self.servers, self.types)
        for name, shape in zip(SCALES, shapes, strict=True):
            self._set(**{name: amount(name, getattr(self, name))})
            shaped(name, getattr(self, name), shape)
        if self.local is not None:
            self._set(local=Processor.of(self.local, self._over_devices))
        for name in WATTS:
            if (value := getattr(self, name)) is not None:
                spread = functools.partial(self._over_devices, name)
                self._set(**{name: in_unit(name, value, spread)})

    def _over_devices(self, name: str, value: Numbers) -> Numbers:
        shaped(name, value, (self.devices,), (self.types,))
        by_type = np.shape(value) not in ((), (self.devices,))
        return value[np.array(self.device_type)] if by_type else value  # type: ignore[index]

    @property
    def uses_energy(self) -> bool:
        return self.local is not None or self.transmit_power is not None

    @property
    def devices(self) -> int:
        return len(self.device_type)

    @property
    def extent(self) -> Extent:
        kinds = np.array(self.device_type, np.int32)
        return Extent(self.devices, self.channels, self.servers, self.types, kinds)

    def for_compilation(self) -> Self:
        """Without its deadlines, which no program reads, so that one program serves them all."""
        shared = copy.copy(self)
        vars(shared)["deadline"] = None
        return shared

    def require_slots(self, slots: int) -> None:
        if self.horizon is not None and slots > self.horizon:
            raise ValueError(
                f"slots is {slots}, but the scenario's replayed values last {self.horizon} "
                "slots; lower slots or supply more"
            )


def _power_of(world: World) -> Power:
    def each(value: Numbers | None, default: float = 0.0) -> PerDevice:
        return jnp.broadcast_to(
            jnp.asarray(default if value is None else value, float), world.devices
        )

    local = world.local or Processor(0.0, 1.0, 0.0)
    return Power(
        local_max=each(local.frequency / local.cycles_per_bit * world.slot_seconds),
        local_peak=each(local.kappa * 1e18 * local.frequency**3),
        transmit=each(world.transmit_power),
        budget=each(world.power_budget, np.inf),
        seconds=jnp.asarray(world.slot_seconds, float),
    )


@jax.jit
def network_of(world: World) -> Network:
    """The sizes and declared maxima of a world."""
    devices, vms = (world.devices,), (world.servers, world.types)
    link_max = jnp.asarray(world.capacity.maximum() * world.capacity_scale)
    send_max = link_max.max((0, 1)) if link_max.ndim == 3 else link_max
    if world.send_limit is not None:
        send_max = jnp.minimum(send_max, world.send_limit.maximum())
    return Network(
        devices=world.devices,
        channels=world.channels,
        servers=world.servers,
        types=world.types,
        device_type=world.device_type,
        arrival_max=jnp.broadcast_to(world.arrivals.maximum() * world.arrival_scale, devices),
        capacity_max=link_max.max(),
        send_max=jnp.broadcast_to(send_max, devices),
        service_max=jnp.broadcast_to(world.service.maximum() * world.service_scale, vms),
        utility=world.utility,
        power=_power_of(world),
        computes=world.local is not None,
        uses_energy=world.uses_energy,
        real=world.extent if world.extent.is_padded else None,
    )
