"""Which columns of a source are its times, its ids and its values."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from todg_jax.files import doubts
from todg_jax.files.columns import Column, Floats, group_numbers, is_number, locate
from todg_jax.files.names import names_duration, names_id, names_index, names_time, unit_of
from todg_jax.files.options import Options
from todg_jax.files.sources import Source
from todg_jax.files.text import FilePath, fault, warn
from todg_jax.files.thousands import warn_of_thousands
from todg_jax.files.times import UNITS, Clock, has_two_units, holds_stamps, is_stamp, read_clock

_HEAD_ROWS, _HEAD_CELLS = 1000, 100_000


@dataclass(frozen=True)
class Rows:
    """Samples in the order of the file."""

    path: FilePath
    samples: Floats
    """(rows, columns), with NaN for a missing value."""
    blame: Callable[[int, int, str], ValueError]
    """The error for the sample in a row and a column."""
    times: Column | None = None
    clock: Clock | None = None
    groups: NDArray[np.intp] | None = None
    """The number of each row's series."""
    end: float | None = None
    """When the last row ends, if the file says how long each lasts."""


def read_rows(source: Source, options: Options) -> Rows:
    """The samples that the options choose."""
    if options.transpose:
        return _transposed(source, options)
    path, counted = source.path, options.kind == "count"
    times, ids, values = (_find(source, options, name) for name in ("time", "by", "value"))
    if len(times) > 1:
        raise fault(path, f"time={options.time!r} has {len(times)} columns, not one")
    if counted and (not times or values):
        raise fault(path, "kind='count' counts rows; give time and leave out value")
    lasting = not times and (times := _durations(source, options, values))
    if everything := not values and not counted:
        times, values = _all_values(source, options, times, ids)
    doubts.refuse_mixed_units(source, values)

    patterned = options.time_format not in (None, *UNITS)
    columns = source.columns(times + ids + values, text=ids + times * patterned)
    chosen = columns[len(times) + len(ids) :]
    samples = _numbers(chosen, options) if chosen else np.ones((len(columns[0].cells), 1))
    groups = group_numbers(columns[len(times) :][: len(ids)]) if ids else None
    rows = Rows(path, samples, lambda row, at, cause: chosen[at].fault(row, cause), groups=groups)
    if everything:
        doubts.time_as_data(chosen, None if times else samples)
    if not times:
        if everything and source.names == [""] and options.format is None:
            doubts.packets_as_data(chosen[0], samples[:, 0])
        if not (everything or ids or options.format):
            doubts.series_in_turn(source, values)
        return rows
    if lasting:
        return _one_after_another(rows, columns[0], options)
    clock = read_clock(columns[0], options.time_format, options.decimal)
    if not (ids or counted or options.repeats):
        taken = set(times if everything and len(values) > 1 else times + values)
        others = [at for at in range(len(source.names)) if at not in taken]
        doubts.blended_series(source, others, clock.seconds, options.kind == "rate")
    return replace(rows, times=columns[0], clock=clock)


def _find(source: Source, options: Options, name: str) -> list[int]:
    return [position for key in options.keys(name) for position in source.find(key)]


def _heads(source: Source, positions: Sequence[int]) -> list[Column]:
    """Enough rows to show what the columns hold."""
    return source.columns(positions, min(_HEAD_ROWS, 3 + _HEAD_CELLS // len(positions)))


def _numbers(columns: list[Column], options: Options) -> Floats:
    samples = np.empty((len(columns[0].cells), len(columns)))
    for position, column in enumerate(columns):
        samples[:, position] = numbers = column.numbers(options.decimal)
        column.refuse(numbers < 0, "is negative")
        if options.missing == "error":
            cause = "is a missing value; fill it in, or set missing='hold' or 'zero'"
            column.refuse(np.isnan(numbers), cause)
    series = [columns] if options.transpose else [[column] for column in columns]
    warn_of_thousands(series, options.decimal)
    return samples


def _all_values(
    source: Source, options: Options, times: list[int], ids: list[int]
) -> tuple[list[int], list[int]]:
    """The clock, and every column that is neither that, nor an id, nor the rows' numbers."""
    values = [at for at in range(len(source.names)) if at not in times + ids]
    if not values:
        raise fault(source.path, "no column besides the times; kind='count' counts the rows")
    if len(values) == 1:
        return times, values
    counts, named = Counter(source.names), any(source.names)
    heads = {
        at: (name, head)
        for at, head in zip(values, _heads(source, values), strict=True)
        if not (name := source.names[at]) or counts[name] == 1
    }
    clocks = [at for at, (name, head) in heads.items() if names_time(name) or holds_stamps(head)]
    if not times and len(clocks) == 1 and _is_clock(heads[clocks[0]][1], options):
        times = clocks
    indexes = [
        at for at, (name, head) in heads.items() if _is_index(name, head, named and not name)
    ]
    if not (values := sorted(set(values) - {*times, *indexes})):
        raise fault(source.path, "no column besides times and row numbers; choose one with value")
    return times, values


def _is_clock(head: Column, options: Options) -> bool:
    """Whether a column that has the name or the look of a clock is one beyond doubt."""
    if (numbers := head.try_numbers(options.decimal)) is None:
        return True
    rising = (np.diff(numbers) >= 0).all() and numbers[-1] > numbers[0]
    clear = options.time_format is not None or not has_two_units(head.name, numbers)
    return clear and bool(rising or options.by is not None)


def _is_index(name: str, head: Column, label: bool) -> bool:
    """Whether the column only counts the rows. A `label` is a column that lacks a name."""
    if not (label or names_index(name)):
        return False
    if (numbers := head.try_numbers()) is None:
        return label and not _holds_numbers(head)
    if label and head.name == "0":  # pandas' index, which may be filtered, shuffled or restarted
        return not np.any(numbers % 1) and (numbers[0] == 0 or len(set(numbers)) == len(numbers))
    starts = not label or numbers[0] == 0
    return starts and not np.any(numbers % 1) and bool((np.diff(numbers) > 0).all())


def _durations(source: Source, options: Options, values: list[int]) -> list[int]:
    """The column that says how long each row lasts, if the format has one."""
    found = [at for at, name in enumerate(source.names) if names_duration(name)]
    if options.format == "durations" and len(found) != 1:
        raise fault(source.path, "format='durations' needs one column such as 'duration_ms'")
    if found == values or options.format == "table":
        return []
    if found and options.format is None and not any(map(names_time, source.names)):
        doubt = f"a row is a slot, but column {source.names[found[0]]} may say how long it lasts"
        warn(source.path, f"{doubt}; give format='durations' or 'table'")
    return found if options.format == "durations" else []


def _one_after_another(rows: Rows, column: Column, options: Options) -> Rows:
    if rows.groups is not None:
        raise fault(rows.path, "by needs a column of times, not of durations; give time")
    lengths = column.numbers(options.decimal)
    column.refuse(~(lengths > 0), "is not a duration above 0")
    warn_of_thousands([[column]], options.decimal)
    unit = UNITS.get(options.time_format or "") or unit_of(column.name) or 1.0
    edges = np.round(np.append(0, lengths.cumsum()) * unit, 9)
    return replace(rows, times=column, clock=Clock(edges[:-1]), end=edges[-1])


def _transposed(source: Source, options: Options) -> Rows:
    """Each row is a series. Its times are in the row that `time` names, or else in the header."""
    path, names = source.path, source.names
    values = _find(source, options, "value") or _sample_columns(source)
    columns = source.columns(values)
    samples, kept = _numbers(columns, options).T, np.arange(len(columns[0].cells))
    times = None
    if options.time is not None:
        (titles,) = source.columns([0])
        row = locate(path, list(map(titles.text, range(len(kept)))), options.keys("time")[0])
        times, kept = Column(path, str(options.time), samples[:, row]), np.delete(kept, row)
        if not len(kept):
            raise fault(path, "no row besides the times")
    elif options.time_format or all(is_stamp(names[at]) for at in values):
        times = Column(path, "names", [names[at] for at in values])
    clock = read_clock(times, options.time_format, options.decimal) if times else None
    return Rows(
        path, samples[:, kept], lambda at, row, why: columns[at].fault(kept[row], why), times, clock
    )


def _sample_columns(source: Source) -> list[int]:
    """The columns after those that label the rows, or those that are numbered or dated."""
    heads = _heads(source, range(len(source.names)))
    named = any(source.names)
    data = [
        at
        for at, (name, head) in enumerate(zip(source.names, heads, strict=True))
        if _holds_numbers(head)
        and not (names_index(name) or names_id(name) or (named and not name))
    ]
    numbered = [at for at, name in enumerate(source.names) if is_number(name) or is_stamp(name)]
    if not (numbered or data):
        raise fault(source.path, "no column of numbers")
    if numbered and (odd := sorted(set(data) - set(numbered))):
        doubt = f"column {heads[odd[0]].name} holds numbers, but is left out as not numbered"
        warn(source.path, f"{doubt}; list the columns of data in value")
    return numbered or list(range(data[0], len(heads)))


def _holds_numbers(head: Column) -> bool:
    """Whether any cell is a number, so that one bad cell does not make a column of labels."""
    if isinstance(head.cells, list):
        return any(map(is_number, head.cells)) or head.try_numbers() is not None
    return not holds_stamps(head)
