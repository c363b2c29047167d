"""From a scenario file and its overrides to a `Scenario`."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from todg_jax._checks import whole
from todg_jax.fluid.scenario import Scenario
from todg_jax.fluid.utility import Utility
from todg_jax.specs.bounds import require_bounded
from todg_jax.specs.counts import devices_per_type, read_counts
from todg_jax.specs.energy import energy_keys
from todg_jax.specs.keys import anchored, load, merge, with_base
from todg_jax.specs.positions import build_layout, position_tables
from todg_jax.specs.processes import build_process, build_uptime
from todg_jax.specs.section import ROUNDING, Section, Sizes
from todg_jax.world.processes import Process, Trace
from todg_jax.world.world import SCALES, WATTS


def scenario(name: str | Path | Mapping[str, Any], **overrides: Any) -> Scenario:
    """Build the network that policies are simulated in: its sizes, arrivals, links and servers.

    Args:
        name: A packaged scenario such as "paper", the path of a YAML file, or a mapping with the
            keys of such a file. Paths in a mapping start from the current folder.
        overrides: Keys that replace the scenario's own. A mapping is merged key by key.

    >>> scenario("paper", devices=30, capacity={"high": 0.5}).devices
    30
    >>> keys = {"devices": 4, "channels": 2, "servers": 1}
    >>> scenario(keys, arrivals=0.5, capacity=1.0, service=2.0).channels
    2
    """
    require_bounded("the scenario", [name, overrides])
    changes = anchored(overrides, Path.cwd())
    if not isinstance(name, Mapping):
        return build(merge(load(name, Path.cwd()), changes), str(name))
    keys = with_base(name, Path.cwd())
    # In a sweep a mapping may carry a name, and the same mapping should serve here.
    title = keys.pop("name", "custom")
    return build(merge(keys, changes), str(title))


def build(keys: Mapping[str, Any], name: str) -> Scenario:
    """Check the keys and convert them from seconds to slots."""
    try:
        return _build(Section(keys, ""))
    except ValueError as error:
        raise ValueError(f"scenario {name}: {error}") from None


def _build(top: Section) -> Scenario:
    top.allow(
        "devices devices_per_type channels servers types slot repeat_types arrivals capacity "
        "service send_limit outages positions utility deadline local " + " ".join(SCALES + WATTS)
    )
    # Positions are read first, because their files can give the numbers of devices and servers.
    places = top.section("positions")
    tables = position_tables(places)
    sizes = _sizes(top, {key: len(table.points) for key, table in tables.items()})
    processes: dict[str, Any] = {}
    for key in "arrivals", "capacity", "service", "send_limit":
        # Only the limit on sending may be left out.
        if key in top or key != "send_limit":
            processes[key] = build_process(top.required(key), key, sizes, located=bool(tables))
    utility = top.section("utility")
    utility.allow("alpha weight")
    return Scenario(
        channels=sizes.channels,
        servers=sizes.servers,
        types=sizes.types,
        device_type=tuple(sizes.device_type.tolist()),
        **processes,
        uptime=build_uptime(top.keys.get("outages"), sizes),
        layout=build_layout(places, tables, sizes),
        utility=Utility(
            utility.spread("weight", sizes, 1.0, positive=True), utility.number("alpha", 1.0)
        ),
        horizon=_horizon(processes.values()),
        deadline=_deadline(top, sizes),
        **{key: top.spread(key, sizes, 1.0) for key in SCALES},
        slot_seconds=sizes.slot,
        **energy_keys(top, sizes),
    )


def _sizes(top: Section, counts_in_files: Mapping[str, int]) -> Sizes:
    devices, channels, servers, types = read_counts(top, counts_in_files)
    # Without counts by type, the types share the devices as evenly as they can.
    device_type = np.arange(devices) * types // devices
    if "devices_per_type" in top:
        device_type = np.repeat(np.arange(types), devices_per_type(top))
    slot = top.number("slot", 1.0, positive=True)
    return Sizes(device_type, channels, servers, types, slot, top.flag("repeat_types"))


def _horizon(processes: Iterable[Process]) -> int | None:
    """The slots until the first trace runs out that may not be continued, if there is one."""
    traces = [part for process in processes for part in process.walk() if isinstance(part, Trace)]
    return min((trace.shortest for trace in traces if trace.end == "error"), default=None)


def _deadline(top: Section, sizes: Sizes) -> tuple[int, ...] | None:
    """Each device's deadline in slots. It is rounded down, so that keeping it keeps the seconds."""
    if "deadline" not in top:
        return None
    slots = np.broadcast_to(top.spread("deadline", sizes) / sizes.slot, sizes.device_type.shape)
    return tuple(whole("deadline, in slots,", math.floor(value + ROUNDING)) for value in slots)
