"""What each column is for, where the options do not say: times, row numbers, labels or values."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from todg_jax.files.cells import is_datum, is_number
from todg_jax.files.columns import Column, are_whole
from todg_jax.files.names import names_duration, names_id, names_index, names_time, where
from todg_jax.files.options import Options
from todg_jax.files.sources import Source
from todg_jax.files.text import doubt, fault
from todg_jax.files.times import has_two_units

# The first rows show what a column holds. Of a wide table fewer are read, but always a few.
_HEAD_ROWS = 1000
_HEAD_CELLS = 100_000
_FEWEST_HEAD_ROWS = 3


def duration_column(source: Source, options: Options, values: list[int]) -> list[int]:
    """Find the column that says how long each row lasts. The list is empty if there is none."""
    durations = where(names_duration, source.names)
    if options.format == "durations" and len(durations) != 1:
        raise fault("format='durations' needs one column such as 'duration_ms'")
    if durations == values:
        return []  # The durations are the data.
    if options.format == "durations":
        return durations
    if durations and options.format is None and not any(map(names_time, source.names)):
        name = source.names[durations[0]]
        cause = f"a row is a slot, but column {name} may say how long it lasts"
        doubt(cause, "give format='durations' or 'table'")
    return []


def times_and_values(
    source: Source, options: Options, times: list[int], ids: list[int]
) -> tuple[list[int], list[int]]:
    """Find the clock, and every column that is neither that, nor an id, nor the rows' numbers."""
    names = source.names
    values = [at for at in range(len(names)) if at not in times + ids]
    if not values:
        raise fault("no column besides the times; kind='count' counts the rows")
    if len(values) == 1:
        return times, values
    # Columns that share a name are one array, and all of it is data.
    uses = Counter(names)
    heads = {
        at: x for at, x in _heads(source, values).items() if not names[at] or uses[names[at]] == 1
    }
    clocks = [at for at in heads if names_time(names[at]) or heads[at].holds_stamps()]
    if not times and len(clocks) == 1 and _is_clock(heads[clocks[0]], options):
        times = clocks
    untitled = _untitled(names)
    indexes = [at for at in heads if _is_index(heads[at], at in untitled)]
    values = sorted(set(values) - {*times, *indexes})
    if not values:
        raise fault("no column besides times and row numbers; choose one with value")
    return times, values


def sample_columns(source: Source) -> list[int]:
    """Of a table with a series in each row, find the columns that hold the samples.

    They are those that are numbered or dated, or else all from the first that holds numbers.
    """
    heads = _heads(source, range(len(source.names)))
    labels = {*where(names_index, source.names), *where(names_id, source.names)}
    labels |= _untitled(source.names)
    numeric = [at for at in heads if at not in labels and _holds_numbers(heads[at])]
    numbered = where(is_datum, source.names)
    if not (numbered or numeric):
        raise fault("no column of numbers")
    left_out = set(numeric) - set(numbered)
    if numbered and left_out:
        cause = f"column {heads[min(left_out)].name} holds numbers, but is left out as not numbered"
        doubt(cause, "list the columns of data in value")
    return numbered or list(range(numeric[0], len(heads)))


def _heads(source: Source, positions: Sequence[int]) -> dict[int, Column]:
    """Read enough rows to show what the columns at these positions hold."""
    rows = min(_HEAD_ROWS, _FEWEST_HEAD_ROWS + _HEAD_CELLS // len(positions))
    return dict(zip(positions, source.columns(positions, rows), strict=True))


def _untitled(names: list[str]) -> set[int]:
    """Find the columns that a header leaves without a name, as pandas and R do with an index."""
    has_header = any(names)
    return {at for at, name in enumerate(names) if has_header and not name}


def _is_clock(head: Column, options: Options) -> bool:
    """Tell whether a column that has the name or the look of a clock is one beyond doubt."""
    numbers = head.try_numbers(options.decimal)
    if numbers is None:
        return True
    if options.time_format is None and has_two_units(head.name, numbers):
        return False
    rising = (np.diff(numbers) >= 0).all() and numbers[-1] > numbers[0]
    # With several series, the times start again for each.
    return bool(rising or options.by is not None)


def _is_index(head: Column, untitled: bool) -> bool:
    """Tell whether the column only counts or labels the rows."""
    if not (untitled or names_index(head.name)):
        return False
    numbers = head.try_numbers()
    if numbers is None:
        return untitled and not _holds_numbers(head)
    if not are_whole(numbers):
        return False
    # The first column is then pandas' index, which may be filtered, shuffled or restarted.
    if untitled and head.name == "0":
        return numbers[0] == 0 or len(set(numbers)) == len(numbers)
    if untitled and numbers[0] != 0:
        return False
    return bool((np.diff(numbers) > 0).all())


def _holds_numbers(head: Column) -> bool:
    """Tell whether any cell is a number, so that one bad cell does not make a column of labels."""
    if isinstance(head.cells, list):
        return any(map(is_number, head.cells)) or head.try_numbers() is not None
    return not head.holds_stamps()
