"""Warnings for a long table of several series that is read as one. None changes the result.

The shares below are rules of thumb. They let a column of states or of cells along a drive pass,
and catch a column of hosts whose rows take turns.
"""

from collections.abc import Sequence

import numpy as np

from todg_jax.files.columns import Column, Floats, Indices, are_whole
from todg_jax.files.doubts import MOST_COLUMNS, MOST_ROWS
from todg_jax.files.groups import group_numbers
from todg_jax.files.names import names_id, names_time, where
from todg_jax.files.slots import evenness
from todg_jax.files.sources import Source
from todg_jax.files.text import doubt

# These first rows rule out most columns cheaply.
_HEAD_ROWS = 2_000
# A series is regular if this share of its steps are even.
_REGULAR = 0.8
# Times are shared if this share of the rows repeats one.
_SHARED_TIMES = 0.25
# Within a true series, hardly any time comes twice.
_STRAY_REPEATS = 0.05
# Series take turns if the id changes at this share of the steps.
_TAKING_TURNS = 0.4


def blended_series(source: Source, explained: Sequence[int], seconds: Floats, rates: bool) -> None:
    """Warn if there are several series at these times. The `explained` columns are not the ids."""
    merge = "mean" if rates else "sum"
    or_blend = f"or repeats={merge!r} to blend them"
    key = _column_of_ids(source, explained, seconds, rates)
    if key is not None:
        cause = f"column {key} tells several series apart, which are blended into one"
        doubt(cause, f"give by={key!r}, {or_blend}")
        return
    steps_back = (seconds[1:] < seconds[:-1]).any()
    if rates and steps_back and 2 * len(np.unique(seconds)) <= len(seconds):
        cause = "the times start again, as if for another series, and the rows are blended"
        doubt(cause, f"give by, the column of ids, {or_blend}")


def series_in_turn(source: Source, values: Sequence[int]) -> None:
    """Warn if a row is read as a slot, but the file's own times show several series."""
    clocks = [at for at in where(names_time, source.names) if at not in values]
    if len(clocks) != 1:
        return
    (head,) = source.columns(clocks, _HEAD_ROWS)
    # The ranks stand in for the times, which were not asked for and may be unreadable.
    distinct, ranks = np.unique(head.cells, return_inverse=True)
    if len(distinct) > (1 - _SHARED_TIMES) * len(ranks):
        return
    key = _column_of_ids(source, [*clocks, *values], ranks.astype(float), rates=True)
    if key is not None:
        cause = f"column {key} tells several series apart, which are read as one"
        doubt(cause, f"give by={key!r}, or format='table'")


def _column_of_ids(
    source: Source, explained: Sequence[int], seconds: Floats, rates: bool
) -> str | int | None:
    """Find a column that splits the earliest rows into series. Returns its name or position."""
    others = sorted(set(range(len(source.names))) - set(explained))
    if not others or len(seconds) < 3:
        return None
    rows = np.argsort(seconds, kind="stable")[:MOST_ROWS]
    # If the earliest rows lie all over a long file, it has to be read again in full. A log of
    # amounts whose times never repeat is not worth that.
    near = 2 * MOST_ROWS
    if rows.max() > near and not rates and np.diff(seconds[rows]).all():
        return None
    others.sort(key=lambda at: not names_id(source.names[at]))
    heads = zip(others, source.columns(others[:MOST_COLUMNS], _HEAD_ROWS), strict=False)
    candidates = [at for at, head in heads if _may_be_ids(head, len(seconds))]
    if not candidates:
        return None
    try:
        columns = source.columns(candidates, near if rows.max() < near else None)
    except ValueError:  # Arrays of other lengths, or too many cells: not the fault of those chosen.
        return None
    for at, column in zip(candidates, columns, strict=True):
        try:
            ids = group_numbers([column])[rows]
        except (ValueError, IndexError):  # An id is missing, or the array is too short.
            continue
        if _are_series(column, ids, seconds[rows], rates):
            return source.names[at] or at
    return None


def _may_be_ids(head: Column, rows: int) -> bool:
    """Tell whether a column starts as ids do: with text or whole numbers, which come again."""
    if len(head.cells) != min(rows, _HEAD_ROWS):
        return False
    numbers = head.try_numbers()
    repeats = len(set(head.cells)) < len(head.cells)
    return (repeats or names_id(head.name)) and (numbers is None or are_whole(numbers))


def _are_series(column: Column, ids: Indices, times: Floats, rates: bool) -> bool:
    """Tell whether rows in order of time make better series when split by `ids` than unsplit."""
    steps = np.diff(times)
    by_id = np.argsort(ids, kind="stable")
    steps_within = np.diff(times[by_id])[np.diff(ids[by_id]) == 0]
    series = len(ids) - len(steps_within)
    # There must be several series, and a third of the rows must continue one.
    if series == 1 or len(steps_within) < len(ids) // 3:
        return False
    if np.mean(steps_within == 0) > _STRAY_REPEATS:
        return False
    regular = len(steps_within) > 1 and evenness(steps_within) >= _REGULAR
    is_text = column.try_numbers() is None
    named = names_id(column.name)
    # The series are sampled at the same times.
    if np.mean(steps == 0) >= _SHARED_TIMES and (is_text or named or 2 * series <= len(ids)):
        return rates or regular
    # The ids follow one another, as the cells along a drive do.
    if np.count_nonzero(np.diff(ids)) < max(_TAKING_TURNS * len(steps), series):
        return False
    # They take turns. That needs two signs of ids, or steps that only the split makes even.
    if rates and sum([is_text, named, regular]) >= 2:
        return True
    return regular and len(steps_within) > 3 and evenness(steps) < _REGULAR
