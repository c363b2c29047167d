"""A table with a row for each task."""

import difflib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from todg_jax.files.cells import MISSING, is_number
from todg_jax.files.columns import Column, Floats, matches
from todg_jax.files.groups import group_numbers
from todg_jax.files.layouts import Dialect
from todg_jax.files.names import words
from todg_jax.files.sources import Source, open_source
from todg_jax.files.text import doubt, fault, reading
from todg_jax.files.thousands import warn_of_thousands
from todg_jax.files.times import read_clock

_REQUIRED = ("device", "time", "size", "cycles_per_bit")
_OPTIONAL = ("deadline", "result")
_MOST_DEVICES = 2**31
_ALIKE = 0.8
"""By difflib's measure, a word of this likeness to another is that word with a slip or two."""


class TaskList(NamedTuple):
    """The columns of a list of tasks. Times are in seconds, and sizes in Mbit."""

    device: np.ndarray
    time: Floats
    size: Floats
    cycles_per_bit: Floats
    deadline: Floats | None = None
    result: Floats | None = None


def read_tasks(path: object, decimal: str | None = None) -> TaskList:
    """Read the tasks of one file or table, in any of the formats of `read_trace`."""
    with reading(path):
        source, _ = open_source(path, _REQUIRED, Dialect(decimal=decimal))
        optional = [name for name in _OPTIONAL if matches(source.names, name)]
        names = [*_REQUIRED, *optional]
        places = [_place(source, name) for name in names]
        unread = [name for at, name in enumerate(source.names) if at not in places]
        _warn_of_near_misses(unread, [name for name in _OPTIONAL if name not in optional])
        columns = dict(zip(names, source.columns(places, text=places[:1]), strict=True))
        device = _devices(columns.pop("device"), decimal)
        time = _seconds(columns.pop("time"), decimal)
        amounts = {name: _amounts(column, decimal) for name, column in columns.items()}
        return TaskList(device, time, **amounts)


def _place(source: Source, name: str) -> int:
    """Find the one column of this name."""
    places = source.find(name)
    if len(places) > 1:
        raise fault(f"{name!r} is the name of {len(places)} columns; keep one")
    return places[0]


def _warn_of_near_misses(unread: Sequence[str], absent: Sequence[str]) -> None:
    """Warn of a column such as 'deadline_ms', which would otherwise be left out in silence."""
    for wanted in absent:
        for name in unread:
            if difflib.get_close_matches(wanted, words(name).split(), cutoff=_ALIKE):
                remedy = f"if it is the {wanted}, name it {wanted} and give it in seconds or Mbit"
                doubt(f"column {name} is not read", remedy)


def _amounts(column: Column, decimal: str | None) -> Floats:
    """Convert a column in which no number may be missing or negative. Durations become seconds."""
    cells = column.cells
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "m":
        numbers = cells / np.timedelta64(1, "s")
    else:
        numbers = column.numbers(decimal)
    column.refuse(np.isnan(numbers), "is missing")
    column.refuse(numbers < 0, "is negative")
    warn_of_thousands([column], decimal)
    if isinstance(cells, np.ndarray) and cells.dtype == np.float32:
        # The float32 nearest to 0.7 is below it, and must still mean the slot that starts there.
        return cells.astype(str).astype(np.float64)
    return numbers


def _seconds(column: Column, decimal: str | None) -> Floats:
    """Convert the times. Numbers and durations count from the run's start, dates from the first."""
    is_duration = isinstance(column.cells, np.ndarray) and column.cells.dtype.kind == "m"
    if column.holds_stamps() and not is_duration:
        return read_clock(column, None, decimal).seconds
    return _amounts(column, decimal)


def _devices(column: Column, decimal: str | None) -> np.ndarray:
    """Convert the ids. Whole numbers stand as they are, and others are numbered in sorted order."""
    if isinstance(column.cells, list) and not all(map(is_number, set(column.cells))):
        column.refuse([cell.lower() in MISSING for cell in column.cells], "is missing")
        named = [not is_number(cell) for cell in column.cells]
        if 2 * sum(named) < len(named):
            cause = f"{column.text(named.index(True))!r} makes the devices' numbers mere names"
            doubt(f"{cause}, which are numbered anew", "mend it if it is a slip")
        return group_numbers([column])
    numbers = column.numbers(decimal)
    column.refuse(np.isnan(numbers), "is missing")
    column.refuse(numbers % 1 > 0, "is no device; give whole numbers from 0, or names")
    column.refuse((numbers < 0) | (numbers >= _MOST_DEVICES), "is no device; they count from 0")
    return numbers.astype(np.int64)
