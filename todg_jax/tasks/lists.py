"""From a user's list of tasks to the source that plays it."""

from typing import Any

import numpy as np

from todg_jax.files.slots import in_slots
from todg_jax.files.sources import expand
from todg_jax.files.task_lists import TaskList, read_tasks
from todg_jax.files.text import warn
from todg_jax.specs.keys import unwrapped
from todg_jax.specs.section import LAST_SLOT, Section, Sizes
from todg_jax.tasks.sources import Listed
from todg_jax.world.layout import Layout

_DRAWN_KEYS = "rate size cycles_per_bit result"
_LATEST = LAST_SLOT // 2
"""A task's slot and its deadline must each be below this, so that their sum is a slot too."""


def read_list(tasks: Section) -> TaskList | None:
    """Read the table at `tasks.path`, if there is one."""
    tasks.allow(f"path decimal {_DRAWN_KEYS}")
    if "path" not in tasks:
        tasks.require("decimal" not in tasks, "decimal is for the table at tasks.path; remove it")
        return None
    for key in _DRAWN_KEYS.split():
        tasks.require(key not in tasks, f"{key} is for drawn tasks; remove it or tasks.path")
    path, *others = expand(unwrapped(tasks.required("path")))
    tasks.require(not others, "path must be one file or table; join several with pandas.concat")
    decimal = tasks.choice("decimal", (".", ",")) if "decimal" in tasks else None
    table = read_tasks(path, decimal)
    tasks.require(len(table.device) > 0, "path lists no task")
    return table


def _whole_slots(name: str, seconds: np.ndarray, slot: float) -> np.ndarray:
    slots = np.floor(in_slots(seconds, slot))
    if slots.max() >= _LATEST:
        raise ValueError(
            f"tasks.path has a {name} of {seconds.max():g} s, which is over {_LATEST:,} slots; "
            "give seconds from the start of the run"
        )
    return slots.astype(np.int32)


def while_present(table: TaskList, layout: Layout | None, slot: float) -> TaskList:
    """Leave out the tasks that are listed for a time at which their device is absent."""
    if layout is None or layout.tracks is None or layout.tracks.stays is None:
        return table
    stays = np.asarray(layout.tracks.stays)
    if table.device.max() >= stays.shape[1]:
        return table  # `listed` refuses it.
    first, last = stays[:, table.device]
    born = _whole_slots("time", table.time, slot)
    kept = (first <= born) & (born <= last)
    remedy = "count its times from the start of the earliest track"
    if not kept.any():
        raise ValueError(f"tasks.path has no task while its device is present; {remedy}")
    if not kept.all():
        warn("tasks.path", f"{(~kept).sum()} tasks of absent devices are left out; {remedy}")
    columns = {name: column for name, column in table._asdict().items() if column is not None}
    return TaskList(**{name: column[kept] for name, column in columns.items()})


def _deadlines(table: TaskList, slot: float, stated: tuple[int, ...] | None) -> np.ndarray:
    """Return each task's deadline in slots: its own, or else its device's."""
    if table.deadline is None:
        if stated is None:
            raise ValueError("deadline is missing; give it as a key, or as a column of tasks.path")
        return np.array(stated, np.int32)[table.device]
    deadline = _whole_slots("deadline", table.deadline, slot)
    if deadline.min() < 1:
        raise ValueError(
            f"tasks.path has a deadline of {table.deadline.min():g} s, which is under one slot; "
            "use a shorter slot"
        )
    return deadline


def _longest_lag(device: np.ndarray, born: np.ndarray) -> int:
    """Find the most slots that one of these sorted tasks waits, if one enters in each slot.

    Task i of a device enters in slot i + the greatest (born[j] - j) over its tasks up to i.
    """
    # The offset makes each device's values exceed all those of the devices before it.
    offset = device.astype(np.int64) * (int(born.max()) + len(born) + 1)
    earliest = born - np.arange(len(born)) + offset
    return int((np.maximum.accumulate(earliest) - earliest).max())


def listed(table: TaskList, sizes: Sizes, deadline: tuple[int, ...] | None) -> dict[str, Any]:
    """Return the fields of a scenario whose tasks are those of a table."""
    devices = len(sizes.device_type)
    if table.device.max() >= devices:
        raise ValueError(
            f"tasks.path has tasks of device {table.device.max()}, and the scenario has {devices} "
            "devices, which count from 0; raise devices"
        )
    born = _whole_slots("time", table.time, sizes.slot)
    deadlines = _deadlines(table, sizes.slot, deadline)
    result = np.zeros_like(table.size) if table.result is None else table.result
    order = np.lexsort((table.time, table.device))
    device = table.device[order]
    ends = np.searchsorted(device, np.arange(devices + 1)).astype(np.int32)
    source = Listed(
        born=born[order],
        deadline=deadlines[order],
        size=table.size[order],
        cycles=(table.size * table.cycles_per_bit)[order],
        result=result[order],
        first=ends[:-1],
        stop=ends[1:],
    )
    return {
        "tasks": source,
        "longest_deadline": int(deadlines.max()),
        "longest_lag": _longest_lag(device, born[order]),
        "has_results": bool(result.any()),
    }
