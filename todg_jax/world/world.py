"""A network and the processes that drive it."""

import copy
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from todg_jax._checks import amount, shaped
from todg_jax._node import Node, static
from todg_jax._text import brief, call_text
from todg_jax._types import Numbers, Table, Whole
from todg_jax.world.layout import Layout
from todg_jax.world.processes import Process

SCALES = ("arrival_scale", "capacity_scale", "service_scale")


class Extent(NamedTuple):
    """The sizes of a network. In a padded world they are traced, and its arrays are larger."""

    devices: int | Whole
    channels: int | Whole
    servers: int | Whole
    types: int | Whole
    device_type: Table

    @property
    def is_padded(self) -> bool:
        """Whether the arrays are larger than the network."""
        return not isinstance(self.devices, int)


class Shape(NamedTuple):
    """The sizes of a world's arrays."""

    devices: int
    channels: int
    servers: int
    types: int

    @classmethod
    def of(cls, world: "World") -> "Shape":
        """Return the sizes of a world."""
        return cls(world.devices, world.channels, world.servers, world.types)


class World(Node):
    """Sizes and processes, in slots and amounts per slot. A model's scenario is a subclass."""

    adjustable: ClassVar[tuple[str, ...]] = SCALES
    """The fields that a study of sensitivity may move."""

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
    stations: bool = False
    """Whether each server has `channels` of its own. Otherwise all servers share them."""
    horizon: int | None = static(default=None)
    """The number of slots that replayed values last."""
    deadline: tuple[int, ...] | None = static(default=None)
    """Each device's deadline in slots, if the scenario states one."""
    arrival_scale: Numbers = 1.0
    capacity_scale: Numbers = 1.0
    service_scale: Numbers = 1.0
    slot_seconds: Numbers = 1.0

    def __post_init__(self) -> None:
        for name in ("arrivals", "capacity", "service", "send_limit", "uptime"):
            if not isinstance(getattr(self, name), Process | None):
                raise ValueError(f"set {name} with todg_jax.scenario(name, {name}=...)")
        shapes = (self.devices,), (self.devices,), (self.servers, self.types)
        for name, shape in zip(SCALES, shapes, strict=True):
            self._set(**{name: amount(name, getattr(self, name))})
            shaped(name, getattr(self, name), shape)

    def __repr__(self) -> str:
        shown: dict[str, Any] = {"devices": self.devices, "servers": self.servers}
        shown["channels_per_server" if self.stations else "channels"] = self.channels
        shown |= {"types": self.types, "slot": self.slot_seconds}
        if self.horizon is not None:
            shown["horizon"] = self.horizon
        scales = {name: getattr(self, name) for name in SCALES}
        shown |= {name: scale for name, scale in scales.items() if brief(scale) != "1.0"}
        return call_text(type(self).__name__, shown, brief)

    def replace(self, **changes: object) -> Self:
        """Return a copy with some fields changed, such as `arrival_scale`."""
        for name, value in changes.items():
            is_a_section = isinstance(value, dict) and name != "local"
            if name not in vars(self) or is_a_section or not self._can_resize(name, value):
                raise ValueError(
                    f"replace cannot set {name} in a scenario that has been built; it changes "
                    f"{', '.join(self.adjustable)}. For a key of a scenario, build it again with "
                    f"todg_jax.scenario(name, {name}=...)"
                )
        return super().replace(**changes)

    def _can_resize(self, name: str, size: object) -> bool:
        """Tell whether the servers' own values would still fit if a field had another value."""
        sizes = {"servers": self.servers, "types": self.types}
        if name not in sizes or size == sizes[name]:
            return True
        axis = list(sizes).index(name) - len(sizes)
        service = (1, 1, *np.shape(self.service.maximum()))
        return self.layout is None and service[axis] == 1

    @property
    def devices(self) -> int:
        """The number of devices, N."""
        return len(self.device_type)

    @property
    def seats(self) -> int:
        """The number of servers that each device has links to, R."""
        if self.layout is None or self.layout.seats is None:
            return self.servers
        return self.layout.seats

    @property
    def links(self) -> int:
        """The number of links that are drawn in a slot."""
        return self.devices * self.channels * self.seats

    @property
    def extent(self) -> Extent:
        """The sizes of the network itself, whatever those of its arrays."""
        kinds = np.array(self.device_type, np.int32)
        return Extent(self.devices, self.channels, self.servers, self.types, kinds)

    def for_compilation(self) -> Self:
        """Return the world without deadlines in its structure, so that one program serves all."""
        shared = self.paced()
        vars(shared)["deadline"] = None
        return shared

    def paced(self) -> Self:
        """Return a copy whose devices move as these do, without a loop of unknown length."""
        paced = copy.copy(self)
        if self.layout is not None:
            vars(paced)["layout"] = self.layout.paced()
        return paced

    def require_policy(self, policy: Any) -> None:
        """Refuse a policy whose fields do not suit this world."""
        policy.check_scenario(self)

    def require_slots(self, slots: int) -> None:
        """Refuse a run that would outlast the replayed values."""
        if self.horizon is not None and slots > self.horizon:
            raise ValueError(
                f"slots is {slots}, but the scenario's replayed values last {self.horizon} "
                "slots; lower slots or supply more"
            )
