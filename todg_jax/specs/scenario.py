"""From a scenario file and its overrides to a `Scenario`."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from todg_jax._checks import whole
from todg_jax.specs.bounds import require_bounded
from todg_jax.specs.counts import devices_per_type, read_counts
from todg_jax.specs.energy import energy_keys
from todg_jax.specs.keys import anchored, load, merge, with_base
from todg_jax.specs.positions import Places, build_layout, position_tables
from todg_jax.specs.processes import build_process, build_uptime
from todg_jax.specs.section import Section, Sizes
from todg_jax.world.processes import Trace
from todg_jax.world.scenario import Scenario
from todg_jax.world.utility import Utility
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
        return build(merge(load(name), changes), str(name))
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
    places = top.section("positions")
    tables = position_tables(places)
    sizes = _sizes(top, tables)
    processes = {
        key: build_process(top.required(key), key, sizes, bool(tables))
        for key in ("arrivals", "capacity", "service", "send_limit")
        if key != "send_limit" or key in top
    }
    limits = [
        part.shortest
        for process in processes.values()
        for part in process.walk()
        if isinstance(part, Trace) and part.end == "error"
    ]
    utility = top.section("utility")
    utility.allow("alpha weight")
    return Scenario(
        channels=sizes.channels,
        servers=sizes.servers,
        types=sizes.types,
        device_type=tuple(sizes.device_type.tolist()),
        arrivals=processes["arrivals"],
        capacity=processes["capacity"],
        service=processes["service"],
        send_limit=processes.get("send_limit"),
        uptime=build_uptime(top.required("outages"), sizes) if "outages" in top else None,
        layout=build_layout(places, tables, sizes) if tables else None,
        utility=Utility(
            utility.spread("weight", sizes, 1.0, positive=True), utility.number("alpha", 1.0)
        ),
        horizon=min(limits, default=None),
        deadline=_deadline(top, sizes),
        arrival_scale=top.spread("arrival_scale", sizes, 1.0),
        capacity_scale=top.spread("capacity_scale", sizes, 1.0),
        service_scale=top.spread("service_scale", sizes, 1.0, vms=True),
        slot_seconds=sizes.slot,
        **energy_keys(top, sizes),
    )


def _sizes(top: Section, tables: dict[str, Places]) -> Sizes:
    devices, channels, servers, types = read_counts(top, {key: len(tables[key]) for key in tables})
    if "devices_per_type" in top:
        device_type = np.repeat(np.arange(types), devices_per_type(top))
    else:
        device_type = np.arange(devices) * types // devices
    slot = top.number("slot", 1.0, positive=True)
    return Sizes(device_type, channels, servers, types, slot, top.flag("repeat_types"))


def _deadline(top: Section, sizes: Sizes) -> tuple[int, ...] | None:
    if "deadline" not in top:
        return None
    slots = np.broadcast_to(top.spread("deadline", sizes) / sizes.slot, sizes.device_type.shape)
    return tuple(whole("deadline, in slots,", math.floor(value + 1e-9)) for value in slots)
