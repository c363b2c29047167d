"""A scenario of whole tasks, and what a policy may know of it in advance."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from todg_jax._arrays import ratio
from todg_jax._checks import amount, is_traced, shaped
from todg_jax._loops import PLAIN_LOOPS, Loops
from todg_jax._node import Node, static
from todg_jax._types import Numbers, PerDevice, Real, Table
from todg_jax.tasks.sources import Drawn, Listed
from todg_jax.world.world import SCALES, World

HANDOVERS = ("forward", "migrate", "drop")
CHANCE_SLACK = 1e-6
"""A rate of one task in every slot must not be refused because rate * slot rounds to over 1."""


class Backhaul(NamedTuple):
    """The wired links between servers, and to the cloud."""

    rate: Numbers
    """The Mbit per slot that each server can send, and can receive from the cloud."""
    latency: Table
    """The whole slots that pass between the end of a transfer and the start of the next stage."""


class TaskScenario(World):
    """Devices, servers and tasks, in slots, Mbit and millions of cycles.

    Of the world's processes, `arrivals` is the chance of a drawn task in a slot, and `service` the
    cycles that each server can do in a slot.
    """

    tasks: Drawn | Listed = None  # type: ignore[assignment]
    longest_deadline: int = 1
    longest_lag: int = 0
    """The most slots that a listed task waits to enter, behind others of its device."""
    has_results: bool = False
    uplinks: str = "private"
    """Or "shared" in time among a server's senders, or given out as "channels"."""
    local_frequency: Numbers = 0.0
    """Each device's MHz."""
    kappa: Numbers = 0.0
    transmit_power: Numbers = 0.0
    idle_power: Numbers = 0.0
    peak_power: Numbers | None = None
    """Each server's watts at full speed, or None if its load costs nothing."""
    backhaul: Backhaul | None = None
    cloud: Numbers | None = None
    """The cycles that the cloud does for each task in a slot."""
    downlink: Numbers | None = None
    """The Mbit that each device can receive in a slot."""
    on_handover: str = "forward"
    late_sharer: bool = False
    """Whether an upload that ends in its last allowed slot takes a share of its server once."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("local_frequency", "transmit_power"):
            self._set(**{name: amount(name, getattr(self, name))})
            shaped(name, getattr(self, name), (self.devices,))
        if is_traced((self.arrivals, self.arrival_scale)):
            return
        if isinstance(self.tasks, Listed) and np.any(self.arrival_scale != 1):
            raise ValueError("arrival_scale scales the rate of drawn tasks, and these are listed")
        chance = np.max(self.arrivals.maximum() * self.arrival_scale)
        if chance > 1 + CHANCE_SLACK:
            raise ValueError(
                f"tasks.rate times slot is up to {chance:g}, and a device draws at most one task "
                f"in a slot; use a slot of {self.slot_seconds / chance:g} s or less"
            )

    @property
    def adjustable(self) -> tuple[str, ...]:  # type: ignore[override]
        """List the fields that a study of sensitivity may move. Listed tasks have no rate."""
        names = (*SCALES, "local_frequency", "transmit_power")
        if isinstance(self.tasks, Listed):
            return tuple(name for name in names if name != "arrival_scale")
        return names

    @property
    def extra_slots(self) -> int:
        """Count the slots after the last arrival by which every task has ended."""
        return self.longest_deadline + self.longest_lag

    @property
    def hands_over(self) -> bool:
        """Tell whether devices talk to their nearest server, and that can change."""
        return self.backhaul is not None and self.layout is not None and self.layout.moves


class Network(Node):
    """What a policy may know in advance. Speeds are in millions of cycles, or Mbit, per slot."""

    devices: int
    servers: int
    types: int
    device_type: tuple[int, ...] = static()
    uplinks: str
    """Whether uplinks are "private", "shared" or "channels"."""
    channels: int
    stations: bool
    """Whether each server has `channels` of its own. Otherwise all servers share them."""
    local_speed: PerDevice
    server_speed: Array
    """The speed of each server when it is up, (M,)."""
    cloud_speed: Real | None
    backhaul: Backhaul | None
    downlink: PerDevice | None
    joules_per_cycle: PerDevice
    """What a million cycles cost each device."""
    joules_per_slot_sent: PerDevice
    """What a whole slot of sending costs each device."""
    idle_joules: Array
    """What each server draws in a slot when idle, (M,)."""
    server_joules_per_cycle: Array | None
    """What a million cycles cost it beyond that, (M,)."""
    loops: Loops = static(default=PLAIN_LOOPS)

    @property
    def places(self) -> int:
        """Count the places where a task can run: its device, the servers, and any cloud."""
        return 1 + self.servers + (self.cloud_speed is not None)

    @property
    def of_type(self) -> np.ndarray:
        """Tell whether each device is of each type, (K, N)."""
        return np.arange(self.types)[:, None] == np.array(self.device_type)


def network_of(scenario: TaskScenario, loops: Loops = PLAIN_LOOPS) -> Network:
    """Return the sizes, speeds and costs of a scenario."""

    def per_device(value: Numbers) -> PerDevice:
        return jnp.broadcast_to(jnp.asarray(value, float), scenario.devices)

    def per_server(value: Numbers) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, float), scenario.servers)

    seconds = scenario.slot_seconds
    service = scenario.service.maximum() * scenario.service_scale
    server_speed = jnp.broadcast_to(service, (scenario.servers, scenario.types))[:, 0]
    cloud_speed = downlink = server_joules_per_cycle = None
    if scenario.peak_power is not None:
        busy_joules = per_server((scenario.peak_power - scenario.idle_power) * seconds)
        server_joules_per_cycle = ratio(busy_joules, server_speed)
    if scenario.cloud is not None:
        cloud_speed = jnp.asarray(scenario.cloud, float)
    if scenario.downlink is not None:
        downlink = per_device(scenario.downlink)
    return Network(
        devices=scenario.devices,
        servers=scenario.servers,
        types=scenario.types,
        device_type=scenario.device_type,
        uplinks=scenario.uplinks,
        channels=scenario.channels,
        stations=scenario.stations,
        local_speed=per_device(scenario.local_frequency * seconds),
        server_speed=server_speed,
        cloud_speed=cloud_speed,
        backhaul=scenario.backhaul,
        downlink=downlink,
        # A cycle costs kappa * hertz^2, and both the hertz and the cycles are in millions here.
        joules_per_cycle=per_device(scenario.kappa * 1e18 * scenario.local_frequency**2),
        joules_per_slot_sent=per_device(scenario.transmit_power * seconds),
        idle_joules=per_server(scenario.idle_power * seconds),
        server_joules_per_cycle=server_joules_per_cycle,
        loops=loops,
    )
