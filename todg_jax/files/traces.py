"""A measured trace to an array with a row for each slot."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from todg_jax.files import limits, mahimahi
from todg_jax.files.columns import Floats
from todg_jax.files.frames import Frame
from todg_jax.files.layouts import Dialect
from todg_jax.files.options import Moment, Names, Options
from todg_jax.files.rows import Rows, read_rows
from todg_jax.files.series import to_slots
from todg_jax.files.sources import expand, open_source
from todg_jax.files.text import FilePath, fault, reading, warn


class Reading(NamedTuple):
    """The trace in one file or table."""

    path: FilePath
    values: Floats
    rates: bool
    """Whether the values are rates, rather than amounts per slot."""


def read_trace(
    path: FilePath | Sequence[FilePath] | ArrayLike,
    *,
    value: Names | None = None,
    time: int | str | None = None,
    kind: str = "rate",
    slot: float = 1.0,
    scale: float = 1.0,
    format: str | None = None,
    gaps: str = "hold",
    repeats: str | None = None,
    missing: str = "error",
    decimal: str | None = None,
    time_format: str | None = None,
    header: bool | None = None,
    by: Names | None = None,
    transpose: bool = False,
    spread: bool | None = None,
    start: Moment | None = None,
    stop: Moment | None = None,
    mean: float | None = None,
) -> Floats:
    """Read measurements, such as a link's rate or a log of requests, as a row for each slot.

    Args:
        path: Delimited text, JSON, a Mahimahi trace, or a .npy, .npz, .mat, .parquet or .xlsx file,
            which may be compressed; a DataFrame or an array; or a glob or a list of files, whose
            columns are put side by side.
        value: A column's name or position from 0, or a list of them. By default, all the columns
            that are not times, ids or the rows' numbers.
        time: The column of times. Without one, a row is a slot.
        kind: "rate" holds each sample until the next and averages over the slot, "amount" sums
            the samples in the slot, and "count" counts its rows.
        slot: The length of a slot in seconds.
        scale: A factor on the result.
        format: "mahimahi" gives Mbit per slot, and is the default for .up and .down files. With
            "durations" a row lasts as long as a column such as `duration_ms` says. "table" is
            neither.
        gaps: In a step of over 1.5 median steps a rate will "hold", or drop to "zero" after one
            median step; "error" refuses the file. Amounts and counts are 0 in an empty slot.
        repeats: Rows with one time give their "mean" (the default for rates), "sum" (otherwise),
            "first" or "last", or an "error".
        missing: A cell with no value is an "error", will "hold" the value before it, or is "zero".
        decimal: The decimal mark, "." or ",", where the file leaves it in doubt.
        time_format: The unit of numeric times ("ns", "us", "ms", "s", "min", "h", "days"), or a
            `strptime` pattern, where the file leaves it in doubt.
        header: Whether the first row is a header, where the file leaves it in doubt.
        by: The column of ids, or a list of them, that splits a long table into series. These are
            in the sorted order of their ids.
        transpose: A row is a series, and each column one of its samples.
        spread: Share each amount over the time until the next, instead of putting it in one slot.
        start: Where the result begins, in seconds after the earliest time or as a date.
        stop: Where it ends, likewise.
        mean: Scale each column to this mean.

    Returns:
        A float64 array (slots, columns) that starts at the earliest time.

    Raises:
        ValueError: For a bad option or file, with the line and the cause.

    Warns:
        UserWarning: For a file with a second reading, with the option that settles it.

    Example:
        A link's rate, sampled every second, is averaged over slots of 2 s. A file of these
        columns gives the same result.

        >>> link = {"time": [0, 1, 2, 3], "mbps": [1, 3, 4, 4]}
        >>> read_trace(link, value="mbps", time="time", slot=2)
        array([[2.],
               [4.]])
    """
    # This comes first, while the arguments are the only local names.
    given = {name: option for name, option in locals().items() if name != "path"}
    traces = []
    cells = 0
    for trace in read_each(path, checked(path, given)):
        cells += trace.values.size
        with reading(trace.path):
            limits.check_cells(cells)
        traces.append(trace)
    slots = _common_length(traces, slot)
    tables = [with_mean(trace.path, trace.values[:slots], mean) for trace in traces]
    if len(tables) == 1:
        return tables[0]  # Stacking would copy it.
    return np.hstack(tables)


def _common_length(traces: list[Reading], slot: float) -> int:
    """Return the number of slots in the shortest trace, and warn if that cuts another."""
    shortest = min(traces, key=lambda trace: len(trace.values))
    slots = len(shortest.values)
    longest = max(len(trace.values) for trace in traces)
    if slots < longest:
        cause = f"ends after {slots:,} slots, so files of up to {longest:,} are cut there"
        warn(shortest.path, f"{cause}; give stop={slots * slot:g}, or read each by itself")
    return slots


def checked(path: object, options: dict[str, Any]) -> Options:
    """Check the options. An error names the file, if `path` is one."""
    try:
        return Options(**options)
    except ValueError as error:
        if isinstance(path, str | os.PathLike):
            raise ValueError(f"{path}: {error}") from None
        raise


def read_each(path: object, options: Options, repeating: bool = False) -> Iterator[Reading]:
    """Yield the trace in each file, before `mean`. If `repeating`, Mahimahi's is a whole cycle."""
    for item in expand(path):
        with reading(item) as name:
            trace, rates = _read(item, options, repeating)
        # This is outside the block, so that the caller's messages do not get this file's name.
        yield Reading(name, trace, rates)


def with_mean(path: FilePath, trace: Floats, mean: float | None) -> Floats:
    """Scale each column of the trace from `path` to `mean`, if that is given."""
    if mean is None:
        return trace
    # Dividing first keeps the sum from overflowing.
    means = (trace / len(trace)).sum(axis=0)
    if mean and not means.any():
        raise ValueError(f"{path}: every value is 0, so no scale gives the mean; leave out mean")
    if mean and not means.all():
        zeros = np.sum(means == 0)
        warn(path, f"{zeros} of the {len(means)} series are 0, and mean leaves them so")
    return trace / np.where(means > 0, means, 1) * mean


def _read(item: object, options: Options, repeating: bool) -> tuple[Floats, bool]:
    """Read one file or table. Returns its scaled trace, and whether that holds rates."""
    # The source is dropped here, so a long text is freed before the slots take their memory.
    rows, options = _rows(item, options)
    scale = options.scale
    if options.format == "mahimahi":
        scale *= mahimahi.PACKET_MBIT
    if options.format == "mahimahi" and repeating:
        trace = mahimahi.cycle(rows, options)
    else:
        trace = to_slots(rows, options)
    if not math.isfinite(float(trace.max()) * scale):
        raise fault("the values overflow a float64 once summed and scaled")
    trace *= scale
    return trace, options.kind == "rate"


def _rows(item: object, options: Options) -> tuple[Rows, Options]:
    """Read the rows, and complete the options with those that the format implies."""
    keys = options.keys("time", "by", "value")
    if options.transpose:
        keys = options.keys("value")  # `time` then names a row.
    dialect = Dialect(options.decimal, options.header, pads=options.missing != "error")
    only_keys = options.value is not None or (options.kind == "count" and bool(options.time))
    source, suffix = open_source(item, keys, dialect, only_keys, options.transpose)
    if mahimahi.is_mahimahi(suffix, options):
        options = replace(options, format="mahimahi", kind="count", spread=False)
        return mahimahi.read_packets(source, options), options
    if options.spread and options.kind == "rate":
        cause = "spread=True shares out amounts, and a rate already holds until the next"
        raise fault(f"{cause}; give kind='amount' (in a scenario, samples: amount)")
    if isinstance(source, Frame) and not options.transpose:
        implied: dict[str, Any] = dict(source.implied)
        if options.kind == "count":
            implied.pop("value", None)  # Counting needs no values.
        unset = {name: key for name, key in implied.items() if getattr(options, name) is None}
        options = replace(options, **unset)
    return read_rows(source, options), options
