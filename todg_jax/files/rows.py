"""The columns of a source to samples, with the time and the series of each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from todg_jax.files import blends, doubts, roles
from todg_jax.files.cells import is_stamp
from todg_jax.files.columns import Column, Floats, Indices, locate
from todg_jax.files.dates import Clock
from todg_jax.files.groups import group_numbers
from todg_jax.files.names import unit_of
from todg_jax.files.options import Options
from todg_jax.files.sources import Source
from todg_jax.files.text import fault
from todg_jax.files.thousands import warn_of_thousands
from todg_jax.files.times import UNITS, read_clock


class Rows(NamedTuple):
    """Samples in the order of the file."""

    samples: Floats
    """(rows, columns), with NaN for a missing value."""
    blame: Callable[[int, int, str], ValueError]
    """Makes the error for the sample in a row and a column, given the cause."""
    clock: Clock | None = None
    groups: Indices | None = None
    """The number of each row's series."""


def read_rows(source: Source, options: Options) -> Rows:
    """Read the samples that the options choose, and warn of other ways to read them."""
    if options.transpose:
        return _transposed(source, options)
    times, ids, values = _named_columns(source, options)
    durations = []
    if not times:
        durations = roles.duration_column(source, options, values)
        times = durations
    by_default = not values and options.kind != "count"
    if by_default:
        times, values = roles.times_and_values(source, options, times, ids)
    doubts.refuse_mixed_units(source, values)

    # Ids keep their spelling, and so do times in a pattern: 007 is not 7.
    as_text = ids
    if options.time_format not in (None, *UNITS):
        as_text = ids + times
    columns = source.columns(times + ids + values, text=as_text)
    value_columns = columns[len(times + ids) :]
    rows = _samples(value_columns, len(columns[0].cells), options)
    if ids:
        rows = rows._replace(groups=group_numbers(columns[len(times) : len(times + ids)]))
    if by_default:
        doubts.time_as_data(value_columns, rows.samples, has_clock=bool(times))

    if not times:
        if by_default and source.names == [""] and not options.format:
            doubts.packets_as_data(value_columns[0], rows.samples[:, 0])
        if not (by_default or ids or options.format):
            blends.series_in_turn(source, values)
        return rows
    if durations:
        if ids:
            raise fault("by needs a column of times, not of durations; give time")
        return rows._replace(clock=_from_durations(columns[0], options))
    clock = read_clock(columns[0], options.time_format, options.decimal)
    if not (ids or options.kind == "count" or options.repeats):
        # One of several columns that were taken by default may really be the ids.
        explained = times + values
        if by_default and len(values) > 1:
            explained = times
        blends.blended_series(source, explained, clock.seconds, options.kind == "rate")
    return rows._replace(clock=clock)


def _named_columns(source: Source, options: Options) -> tuple[list[int], list[int], list[int]]:
    """Find the positions that the options give for the times, the ids and the values."""
    times = _find(source, options, "time")
    ids = _find(source, options, "by")
    values = _find(source, options, "value")
    if len(times) > 1:
        raise fault(f"time={options.time!r} has {len(times)} columns, not one")
    if options.kind == "count" and (not times or values):
        raise fault("kind='count' counts rows; give time and leave out value")
    return times, ids, values


def _find(source: Source, options: Options, option: str) -> list[int]:
    """Find the positions of the columns that one option names."""
    return [at for key in options.keys(option) for at in source.find(key)]


def _samples(columns: list[Column], length: int, options: Options) -> Rows:
    """Convert and check the columns of values. With no column, each row counts 1."""
    samples = np.ones((length, max(len(columns), 1)))
    for at, column in enumerate(columns):
        numbers = column.numbers(options.decimal)
        column.refuse(numbers < 0, "is negative")
        if options.missing == "error":
            cause = "is a missing value; fill it in, or set missing='hold' or 'zero'"
            column.refuse(np.isnan(numbers), cause)
        samples[:, at] = numbers
    if options.transpose:
        warn_of_thousands(columns, options.decimal)
    else:
        for column in columns:
            if warn_of_thousands([column], options.decimal):
                break  # One warning is enough for a table.
    return Rows(samples, lambda row, at, cause: columns[at].fault(row, cause))


def _from_durations(column: Column, options: Options) -> Clock:
    """Make the clock of rows that follow one another, each for as long as the column says."""
    lengths = column.numbers(options.decimal)
    column.refuse(~(lengths > 0), "is not a duration above 0")
    warn_of_thousands([column], options.decimal)
    unit = UNITS.get(options.time_format or "") or unit_of(column.name) or 1.0
    edges = np.round(np.append(0, lengths.cumsum()) * unit, 9)
    return Clock(column, edges[:-1], end=edges[-1])


def _transposed(source: Source, options: Options) -> Rows:
    """Read each row as a series. The times are in the row that `time` names, or in the header."""
    values = _find(source, options, "value") or roles.sample_columns(source)
    columns = source.columns(values)
    series = np.arange(len(columns[0].cells))
    samples = _samples(columns, len(series), options).samples.T
    titles = [source.names[at] for at in values]
    clock = None
    if options.time is not None:
        (labels,) = source.columns([0])
        if len(labels.cells) < len(series):
            raise fault("the first array is too short to label the rows; leave out time")
        row = locate([labels.text(at) for at in range(len(series))], options.keys("time")[0])
        series = np.delete(series, row)
        if not len(series):
            raise fault("no row besides the times")
        times = Column(str(options.time), samples[:, row])
        clock = read_clock(times, options.time_format, options.decimal)
    elif options.time_format or all(map(is_stamp, titles)):
        clock = read_clock(Column("names", titles), options.time_format, options.decimal)
    # A row of the result is a column of the file.
    return Rows(samples[:, series], lambda row, at, why: columns[row].fault(series[at], why), clock)
