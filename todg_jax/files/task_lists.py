"""A table with a row for each task."""

from typing import NamedTuple

import numpy as np

from todg_jax.files.columns import Column, Floats, are_whole, matches
from todg_jax.files.groups import group_numbers
from todg_jax.files.layouts import Dialect
from todg_jax.files.sources import open_source
from todg_jax.files.text import reading
from todg_jax.files.thousands import warn_of_thousands
from todg_jax.files.times import read_clock

_REQUIRED = ("device", "time", "size", "cycles_per_bit")
_OPTIONAL = ("deadline", "result")
_MOST_DEVICES = 2**31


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
        source, _ = open_source(path, _REQUIRED, Dialect())
        names = [*_REQUIRED, *(name for name in _OPTIONAL if matches(source.names, name))]
        places = [source.find(name)[0] for name in names]
        device, time, *amounts = source.columns(places, text=places[:1])
        warn_of_thousands([time, *amounts], decimal)
        values = [_amounts(column, decimal) for column in amounts]
        return TaskList(
            _devices(device), _seconds(time, decimal), **dict(zip(names[2:], values, strict=True))
        )


def _amounts(column: Column, decimal: str | None) -> Floats:
    numbers = column.numbers(decimal)
    column.refuse(np.isnan(numbers), "is missing")
    column.refuse(numbers < 0, "is negative")
    if getattr(column.cells, "dtype", None) == np.float32:
        # The float32 nearest to 0.7 is below it, and must still mean the slot that starts there.
        return np.asarray(column.cells).astype(str).astype(np.float64)
    return numbers


def _seconds(column: Column, decimal: str | None) -> Floats:
    """Numbers are seconds from the start of a run. Dates count from the earliest."""
    if column.holds_stamps():
        return read_clock(column, None, decimal).seconds
    return _amounts(column, decimal)


def _devices(column: Column) -> np.ndarray:
    """Whole numbers are devices as they stand. Any other ids are numbered as they first appear."""
    numbers = column.try_numbers()
    if numbers is None:
        return group_numbers([column])
    column.refuse(np.isnan(numbers), "is missing")
    if not are_whole(numbers):
        return group_numbers([column])
    column.refuse((numbers < 0) | (numbers >= _MOST_DEVICES), "is no device; they count from 0")
    return numbers.astype(np.int64)
