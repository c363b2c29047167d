"""The keys that the scenarios of all models have: sizes, positions, outages and deadlines."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from todg_jax._checks import whole
from todg_jax.specs.counts import (
    Counts,
    devices_per_type,
    read_counts,
    read_nearest,
    require_addressable,
)
from todg_jax.specs.nearby import with_seats
from todg_jax.specs.positions import Places, build_layout, position_tables
from todg_jax.specs.processes import build_process, build_uptime
from todg_jax.specs.section import ROUNDING, Section, Sizes
from todg_jax.world.layout import Layout
from todg_jax.world.processes import Process, Trace
from todg_jax.world.world import SCALES

_COMMON_KEYS = (
    "devices devices_per_type channels channels_per_server servers types slot repeat_types "
    "capacity outages positions deadline " + " ".join(SCALES)
)
_ADVICE: dict[str, str] = {}
"""For each key that some model has reserved, what the other models say of it."""


def reserve_keys(names: str, advice: str) -> None:
    """Make any model that lacks one of these keys refuse it with "<key> <advice>"."""
    _ADVICE.update(dict.fromkeys(names.split(), advice))


class WorldKeys(NamedTuple):
    """A scenario's keys, with the sizes that they give. A model builds its scenario from this."""

    top: Section
    sizes: Sizes
    tables: dict[str, Places]
    """The contents of the files of positions."""

    @classmethod
    def read(cls, keys: Mapping[str, Any], own_keys: str, **counts: int) -> "WorldKeys":
        """Read the sizes. A model allows its `own_keys` too, and may give defaults for counts."""
        top = Section(keys, "")
        for key in keys:
            if key in _ADVICE and key not in own_keys.split():
                raise ValueError(f"{key} {_ADVICE[key]}")
        top.allow(f"{_COMMON_KEYS} {own_keys}")
        # Positions are read first, because their files can give the numbers of devices and servers.
        tables = position_tables(top.section("positions"))
        counts |= {key: len(table.points) for key, table in tables.items()}
        return cls(top, _sizes(top, counts), tables)

    def process(self, key: str) -> Process:
        """Build the process at a key that must be there."""
        return build_process(self.top.required(key), key, self.sizes, located=bool(self.tables))

    def fields(self, wired: bool = False, **processes: Process) -> dict[str, Any]:
        """Return the fields of a `World` that has these processes.

        If the servers are `wired` together, those outside a device's radius matter to it too.
        """
        top, sizes, _ = self
        return {
            "channels": sizes.channels,
            "stations": "channels_per_server" in top,
            "servers": sizes.servers,
            "types": sizes.types,
            "device_type": tuple(sizes.device_type.tolist()),
            **processes,
            "uptime": build_uptime(top.keys.get("outages"), sizes),
            "layout": self._layout(wired),
            "horizon": horizon_of(processes.values()),
            "deadline": _deadline(top, sizes),
            **{key: top.spread(key, sizes, 1.0) for key in SCALES},
            "slot_seconds": sizes.slot,
        }

    def _layout(self, wired: bool) -> Layout | None:
        top, sizes, tables = self
        layout = build_layout(top.section("positions"), tables, sizes)
        if layout is None:
            return None
        nearest = read_nearest(top, sizes.servers)
        if wired and nearest < sizes.servers:
            layout = with_seats(layout, nearest, math.inf)
        elif not wired and (nearest < sizes.servers or "channels_per_server" in top):
            layout = with_seats(layout, nearest, float(layout.radius))
        counts = Counts(len(sizes.device_type), sizes.channels, sizes.servers, sizes.types)
        require_addressable(counts, counts._replace(servers=layout.seats or sizes.servers).links)
        return layout


def _sizes(top: Section, defaults: Mapping[str, int]) -> Sizes:
    devices, channels, servers, types = read_counts(top, defaults)
    # Without counts by type, the types share the devices as evenly as they can.
    device_type = np.arange(devices) * types // devices
    if "devices_per_type" in top:
        device_type = np.repeat(np.arange(types), devices_per_type(top))
    slot = top.number("slot", 1.0, positive=True)
    return Sizes(device_type, channels, servers, types, slot, top.flag("repeat_types"))


def horizon_of(processes: Iterable[Process]) -> int | None:
    """Count the slots until the first trace runs out that may not be continued, if any."""
    traces = [part for process in processes for part in process.walk() if isinstance(part, Trace)]
    return min((trace.shortest for trace in traces if trace.end == "error"), default=None)


def _deadline(top: Section, sizes: Sizes) -> tuple[int, ...] | None:
    """Return each device's deadline in slots, rounded down so that it keeps the seconds too."""
    if "deadline" not in top:
        return None
    slots = np.broadcast_to(top.spread("deadline", sizes) / sizes.slot, sizes.device_type.shape)
    return tuple(whole("deadline, in slots,", math.floor(value + ROUNDING)) for value in slots)
