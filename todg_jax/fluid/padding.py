"""A world inside larger arrays, so that networks of several sizes can share one program.

The added devices, channels and VMs are idle and out of reach, and every real cell keeps its own
random numbers. So a run gives the same numbers, to the last bit, in arrays of any size.
"""

import jax
import numpy as np

from todg_jax._types import Numbers, Tree
from todg_jax.fluid.scenario import WATTS, Scenario
from todg_jax.world.processes import Constant, Mix, OnOff, Poisson, Process, Uniform
from todg_jax.world.world import Extent, Shape

_BY_DEVICE = ("arrivals", "capacity", "send_limit", "utility", "local", *WATTS)
"""The fields of a scenario whose arrays have an entry for each device."""


class Padded(Scenario):
    """A scenario whose fields have the sizes of the arrays, and whose `real` has its own."""

    real: Extent | None = None

    @property
    def extent(self) -> Extent:
        return self.real or super().extent


def can_pad(scenario: Scenario) -> bool:
    """Tell whether a scenario has only processes that draw alike in arrays of any size.

    The others number their cells by the size of the network, or hold tables.
    """

    def only(process: Process | None, *kinds: type) -> bool:
        return process is None or all(type(part) in kinds for part in process.walk())

    plain = Constant, Uniform, Poisson, Mix
    return (
        scenario.layout is None
        and scenario.uptime is None
        and not scenario.stations
        and all(only(part, *plain, OnOff) for part in (scenario.arrivals, scenario.send_limit))
        and all(only(part, *plain) for part in (scenario.capacity, scenario.service))
    )


def padded(scenario: Scenario, shape: Shape) -> Padded:
    """Put a scenario in larger arrays. Added cells copy the last real one, at a scale of 0."""
    # Each pair has the shape of some cells before padding, and after it.
    devices = (scenario.devices,), (shape.devices,)
    vms = (scenario.servers, scenario.types), (shape.servers, shape.types)

    def fill(values: Numbers, cells: tuple, mode: str) -> np.ndarray:
        added = [(0, new - old) for old, new in zip(*cells, strict=True)]
        return np.pad(np.broadcast_to(values, cells[0]), added, mode)  # type: ignore[call-overload]

    def extended(part: Tree, cells: tuple = devices) -> Tree:
        return jax.tree.map(lambda x: fill(x, cells, "edge") if np.ndim(x) else x, part)

    kinds = fill(np.array(scenario.device_type, np.int32), devices, "edge")
    return Padded(
        channels=shape.channels,
        servers=shape.servers,
        types=shape.types,
        device_type=(0,) * shape.devices,
        service=extended(scenario.service, vms),
        arrival_scale=fill(scenario.arrival_scale, devices, "constant"),
        capacity_scale=fill(scenario.capacity_scale, devices, "constant"),
        service_scale=fill(scenario.service_scale, vms, "constant"),
        **{name: extended(getattr(scenario, name)) for name in _BY_DEVICE},
        deadline_table=extended(scenario.deadlines),
        slot_seconds=scenario.slot_seconds,
        real=Extent(*map(np.int32, Shape.of(scenario)), kinds),  # type: ignore[call-arg, arg-type]
    )
