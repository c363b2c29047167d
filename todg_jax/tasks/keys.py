"""From the keys of a scenario of whole tasks, in seconds, to a `TaskScenario` in slots."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from todg_jax._checks import amount, is_traced, shaped
from todg_jax.specs.processes import build_process
from todg_jax.specs.section import LAST_SLOT, ROUNDING, Section
from todg_jax.specs.worlds import WorldKeys, horizon_of, reserve_keys
from todg_jax.tasks.distributions import build_distribution
from todg_jax.tasks.lists import listed, read_list, while_present
from todg_jax.tasks.scenario import HANDOVERS, Backhaul, TaskScenario
from todg_jax.tasks.sources import Drawn
from todg_jax.world.power import in_unit
from todg_jax.world.processes import Constant, Process

_RESERVED_KEYS = "edge shared_uplink backhaul cloud downlink on_handover late_sharer"
OWN_KEYS = f"tasks local transmit_power {_RESERVED_KEYS}"
reserve_keys(
    _RESERVED_KEYS,
    "is a key of the model of whole tasks, and this scenario has no tasks; remove it, or start "
    "from a base such as tang or vehicles, which docs/guides/tasks.md describes",
)
_FLUID_KEYS = {
    "arrivals": "give tasks.rate and tasks.size",
    "service": "give edge.frequency",
    "utility": "tasks are judged by the share that finish in time",
    "send_limit": "cap the capacity",
    "power_budget": "compare the energy that policies spend",
}
"""Keys of the other model, each with what to do instead."""


def build(keys: Mapping[str, Any]) -> TaskScenario:
    """Check the keys and build the scenario."""
    for key, remedy in _FLUID_KEYS.items():
        if keys.get(key) is not None:
            raise ValueError(
                f"{key} is a key of the fluid model, and a scenario with tasks is one of whole "
                f"tasks; {remedy}, and start from a base such as tang"
            )
    tasks = Section(keys["tasks"], "tasks.")
    counts = {"channels": 1}
    table = read_list(tasks)
    if table is not None:
        counts["devices"] = int(table.device.max()) + 1
    world = WorldKeys.read(keys, OWN_KEYS, **counts)

    edge = world.top.section("edge")
    edge.allow("frequency idle_power peak_power")
    speeds = _per_server(edge, "frequency", world) * world.sizes.slot
    fields = world.fields(
        wired="backhaul" in world.top,
        arrivals=_chance(tasks, world),
        capacity=world.process("capacity"),
        service=Constant(speeds[:, None] if np.ndim(speeds) else speeds),
    )
    if table is None:
        fields |= _drawn(tasks, world, fields)
    else:
        table = while_present(table, fields["layout"], world.sizes.slot)
        fields |= listed(table, world.sizes, fields["deadline"])
    return TaskScenario(
        **fields,
        **_devices(world),
        **_server_power(edge, world),
        **_routes(world, fields["has_results"]),
        uplinks=_uplinks(world.top),
    )


def _per_server(section: Section, key: str, world: WorldKeys, default: float | None = None) -> Any:
    """Read one number, or a list with one for each server."""
    value = amount(section.prefix + key, section.required(key, default))
    shaped(section.prefix + key, value, (world.sizes.servers,))
    return value


def _chance(tasks: Section, world: WorldKeys) -> Process:
    """Build the chance of a drawn task in a slot."""
    if "path" in tasks:
        return Constant(0.0)
    return build_process(tasks.required("rate"), "tasks.rate", world.sizes, located=False)


def _drawn(tasks: Section, world: WorldKeys, fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields that drawn tasks add to those of a world."""
    deadline = fields["deadline"]
    if deadline is None:
        raise ValueError("deadline is missing; give the seconds within which a task must finish")

    def distribution(key: str, default: float | None = None) -> Process:
        return build_distribution(tasks.required(key, default), f"tasks.{key}", world.sizes)

    result = distribution("result", 0.0)
    is_zero = isinstance(result, Constant) and not is_traced(result) and not np.any(result.value)
    size = distribution("size")
    cycles_per_bit = distribution("cycles_per_bit")
    return {
        "tasks": Drawn(size, cycles_per_bit, result, np.array(deadline, np.int32)),
        "horizon": horizon_of(
            [size, cycles_per_bit, result, fields["arrivals"], fields["capacity"]]
        ),
        "longest_deadline": max(deadline),
        "has_results": not is_zero,
    }


def _devices(world: WorldKeys) -> dict[str, Any]:
    """Read the devices' processors and radios. Without `local` they cannot compute."""
    local = world.top.section("local")
    local.allow("frequency kappa")
    frequency = 0.0
    if local.keys:
        frequency = local.required("frequency")
    given = {
        "local_frequency": ("local.frequency", frequency),
        "kappa": ("local.kappa", local.keys.get("kappa", 0.0)),
        "transmit_power": ("transmit_power", world.top.keys.get("transmit_power", 0.0)),
    }
    return {
        field: in_unit(key, value, lambda number, key=key: world.sizes.spread(key, number))  # type: ignore[misc]
        for field, (key, value) in given.items()
    }


def _server_power(edge: Section, world: WorldKeys) -> dict[str, Any]:
    idle = _per_server(edge, "idle_power", world, 0.0)
    if "peak_power" not in edge:
        return {"idle_power": idle}
    peak = _per_server(edge, "peak_power", world)
    edge.require(peak >= idle, "peak_power must be at least idle_power; both are in watts")
    return {"idle_power": idle, "peak_power": peak}


def _uplinks(top: Section) -> str:
    if "channels" not in top and "channels_per_server" not in top:
        return "shared" if top.flag("shared_uplink") else "private"
    if top.flag("shared_uplink"):
        raise ValueError("uplinks are shared in time or are channels; set one of the two to null")
    return "channels"


def _routes(world: WorldKeys, has_results: bool) -> dict[str, Any]:
    """Read the stages beyond the uplink and the server."""
    top = world.top
    slot = world.sizes.slot
    fields: dict[str, Any] = {
        "on_handover": top.choice("on_handover", HANDOVERS, "forward"),
        "late_sharer": top.flag("late_sharer"),
    }
    if has_results and "downlink" not in top:
        raise ValueError("tasks have results, so downlink is needed; give it in Mbit/s")
    if "downlink" in top:
        fields["downlink"] = top.spread("downlink", world.sizes) * slot
    if "backhaul" not in top:
        if "cloud" in top or fields["on_handover"] != "forward":
            key = "cloud" if "cloud" in top else "on_handover"
            raise ValueError(f"{key} needs a backhaul; add backhaul: {{rate: ..., latency: ...}}")
        return fields
    backhaul = top.section("backhaul")
    backhaul.allow("rate latency")
    # A transfer that would end within a slot is there at the start of the next.
    latency = np.ceil(backhaul.number("latency", 0.0) / slot - ROUNDING)
    rate = backhaul.required("rate")
    shaped("backhaul.rate", rate)
    fields["backhaul"] = Backhaul(
        amount("backhaul.rate", rate) * slot, np.array(min(latency, LAST_SLOT // 4), np.int32)
    )
    if "cloud" in top:
        cloud = top.section("cloud")
        cloud.allow("frequency")
        shaped("cloud.frequency", cloud.required("frequency"))
        fields["cloud"] = amount("cloud.frequency", cloud.required("frequency")) * slot
    return fields
