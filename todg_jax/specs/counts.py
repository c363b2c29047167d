"""How many devices, channels, servers and task types a scenario's keys ask for."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from todg_jax._checks import amount, fits_in_memory, whole
from todg_jax.specs.section import Section

COUNT_KEYS = ("devices", "devices_per_type", "channels", "channels_per_server", "servers", "types")
MOST_DEVICES = 1_000_000
MOST_LINKS = 2**31 - 1
"""Links are addressed by 32-bit integers."""
_BYTES_PER_VM = 32
"""A process of service holds a few float64 numbers for each VM."""


class Counts(NamedTuple):
    """The size of a network."""

    devices: int
    channels: int
    servers: int
    types: int

    @property
    def links(self) -> int:
        return self.devices * self.channels * self.servers

    @property
    def queues(self) -> int:
        return self.devices + self.servers * self.types


def devices_per_type(top: Section) -> list[int]:
    """The key `devices_per_type`, with an entry for each type."""
    given = amount("devices_per_type", top.required("devices_per_type"))
    if not np.ndim(given):
        given = np.full(top.whole("types", 1, MOST_DEVICES, default=1), given)
    return [whole("devices_per_type", value, 0, MOST_DEVICES) for value in given]


def read_counts(top: Section, defaults: Mapping[str, int]) -> Counts:
    """The counts of a scenario, with `defaults` for those that it leaves out."""
    # Counts by type settle the devices and the types, and any that are also stated must agree.
    implied = {}
    if "devices_per_type" in top:
        each = devices_per_type(top)
        implied["devices"] = whole("the number of devices", sum(each), 1, MOST_DEVICES)
        implied["types"] = len(each)
    fallback = {"types": 1, **defaults, **implied}
    keys = list(Counts._fields)
    if "channels_per_server" in top:
        keys[keys.index("channels")] = "channels_per_server"
    counts = Counts(*(top.whole(key, 1, MOST_DEVICES, fallback.get(key)) for key in keys))
    if counts != counts._replace(**implied):
        raise ValueError(
            f"devices_per_type gives {implied['devices']} devices of {implied['types']} types; "
            "leave out devices and types"
        )
    vms = counts.servers * counts.types
    require_addressable(counts, max(vms, _fewest_links(top, counts).links))
    if "channels_per_server" in top:
        require_addressable(counts, counts.servers * counts.channels)
    fits_in_memory(f"a network of {vms:,} VMs", _BYTES_PER_VM * vms, "use fewer servers or types")
    return counts


def require_addressable(counts: Counts, cells: int) -> None:
    """Refuse a network with too many links, channels or VMs, of which it has so many."""
    if cells > MOST_LINKS:
        raise ValueError(
            f"{counts.devices} devices, {counts.channels} channels, {counts.servers} servers and "
            f"{counts.types} types are too large for memory; the limit is {MOST_LINKS:,} links or "
            "VMs"
        )


def read_nearest(top: Section, servers: int) -> int:
    """The most servers that a device has links to."""
    return min(top.section("positions").whole("nearest", 1, MOST_DEVICES, servers), servers)


def _fewest_links(top: Section, counts: Counts) -> Counts:
    """The counts with only those servers that each device is sure to have links to."""
    if "channels_per_server" in top and "radius" in top.section("positions"):
        return counts._replace(servers=1)
    return counts._replace(servers=read_nearest(top, counts.servers))


def stated_counts(keys: Mapping[str, Any]) -> Counts:
    """The least counts, without reading any file. One that a file would give counts as 1."""
    top = Section(keys, "")
    return _fewest_links(top, read_counts(top, dict.fromkeys(Counts._fields, 1)))
