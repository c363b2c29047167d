"""A column of times to seconds since the earliest, and the unit of times that are numbers."""

import re

import numpy as np

from todg_jax.files.cells import is_datum, is_number
from todg_jax.files.columns import Column, Floats, are_whole
from todg_jax.files.dates import GIVE_FORMAT, Clock, from_instants, from_pattern, from_stamps
from todg_jax.files.names import hints_at_unit, unit_of
from todg_jax.files.text import doubt
from todg_jax.files.thousands import warn_of_thousands

UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "days": 86400.0}

# Numbers are Unix times if, in some unit, they all lie between these seconds: 1989 to 2103.
EARLIEST_UNIX = 6e8
_LATEST_UNIX = 4.2e9
# Outside these years, a count of smaller units from a trace's own start is the likelier reading.
_LIKELY_FROM = {"s": 7.9e8, "ms": 1.1e9, "us": 1.1e9, "ns": 1.1e9}  # 1995, or 2004
_LIKELY_UNTIL = 2.1e9  # 2036
# A spreadsheet counts days from 1900. These are the years 2000 to 2050.
_SPREADSHEET_DAYS = (36_526, 54_789)
_DIGITS_OF_A_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d\d){0,3}")
# No clock counts past 64 bits. Some traces write the largest int64 for "after the end".
_LARGEST_TIME = 1e20
_AFTER_THE_END = 2.0**63
_GIVE_UNIT = "give time_format, such as 's', 'ms' or 'us'"


def read_clock(column: Column, time_format: str | None, decimal: str | None) -> Clock:
    """Read the times in a column of timestamps or of numbers."""
    cells = column.cells
    if isinstance(cells, np.ndarray) and column.holds_stamps():
        column.refuse(np.isnat(cells), "is not a time")
        if cells.dtype.kind == "m":
            second = np.timedelta64(1, "s")
            return Clock(column, (cells - cells.min()) / second, start=cells.min() / second)
        return from_instants(column, cells)
    if time_format is not None and time_format not in UNITS:
        if isinstance(cells, np.ndarray):
            cells = [f"{cell:.0f}" for cell in cells]
        cause = f"does not match time_format {time_format!r}"
        return from_pattern(column, cells, time_format, cause)
    if time_format is None and isinstance(cells, list):
        first_datum = next(filter(is_datum, cells), "")
        if not is_number(first_datum):
            return from_stamps(column, cells)
    return _from_numbers(column, time_format, decimal)


def _from_numbers(column: Column, time_format: str | None, decimal: str | None) -> Clock:
    """Make a clock of numbers in the unit `time_format`, or else in the one that they suggest."""
    numbers = column.numbers(decimal)
    column.refuse(np.isnan(numbers), "is not a time")
    warn_of_thousands([column], decimal)
    unit = UNITS[time_format] if time_format else _unit(column, numbers)
    column.refuse(np.abs(numbers) > _LARGEST_TIME, "is too large for a time")
    earliest = numbers.min()
    origin = None
    if EARLIEST_UNIX <= earliest * unit <= _LATEST_UNIX:
        origin = np.datetime64(round(earliest * unit * 1e6), "us")
    digits = _sound_digits(numbers, unit)
    seconds = np.round((numbers - earliest) * unit, digits)
    return Clock(column, seconds, origin, start=round(float(earliest * unit), digits))


def _sound_digits(numbers: Floats, unit: float) -> int:
    """Count the decimals of a second that floats of this size hold, up to nine.

    Rounding to those puts 1700000000.1 back on its tenth, and so in the right slot.
    """
    if unit >= UNITS["days"]:
        return 3  # A spreadsheet keeps its times to the millisecond.
    largest = np.abs(numbers).max(initial=0, where=numbers != _AFTER_THE_END)
    # A difference of two times has the rounding errors of both.
    noise = 2 * np.spacing(largest) * unit
    return int(-np.log10(max(noise, 1e-9)))


def _unit(column: Column, numbers: Floats) -> float:
    """Take the unit that makes the numbers Unix times, else that of the column's name, else 1 s."""
    if all(_DIGITS_OF_A_DATE.fullmatch(f"{number:.15g}") for number in numbers):
        raise column.fault(0, "may be a date; give time_format, such as '%Y%m%d' or 's'")
    symbol = unix_unit(numbers)
    if symbol:
        _check_unix_times(column.name, numbers.min() * UNITS[symbol], symbol)
        return UNITS[symbol]
    named_unit = unit_of(column.name)
    if named_unit:
        return named_unit
    if numbers.min() > _LATEST_UNIX:
        raise column.fault(0, f"is a time in an unknown unit; {GIVE_FORMAT}")
    like_days = _SPREADSHEET_DAYS[0] <= numbers.min() and numbers.max() <= _SPREADSHEET_DAYS[1]
    if like_days and (not are_whole(numbers) or "date" in column.name.lower()):
        raise column.fault(0, "may be a spreadsheet date; give time_format='days' or 's'")
    if hints_at_unit(column.name):
        cause = f"column {column.name} is read as seconds, but its name may give another unit"
        doubt(cause, _GIVE_UNIT)
    return 1.0


def unix_unit(numbers: Floats) -> str | None:
    """Find the unit in which all the numbers are Unix times, if there is one."""
    for symbol in ("s", "ms", "us", "ns"):
        unit = UNITS[symbol]
        if numbers.min() * unit >= EARLIEST_UNIX and numbers.max() * unit <= _LATEST_UNIX:
            return symbol
    return None


def _check_unix_times(name: str, earliest: float, symbol: str) -> None:
    """Warn if the column's name or the `earliest` second speaks against Unix times in this unit."""
    year = np.datetime64(int(earliest), "s").astype("datetime64[Y]")
    reading = f"column {name} is read as Unix times in {symbol} from {year}"
    if unit_of(name) not in (None, UNITS[symbol]):
        doubt(f"{reading}, but its name gives another unit", _GIVE_UNIT)
    elif unit_of(name) is None and not _LIKELY_FROM[symbol] <= earliest <= _LIKELY_UNTIL:
        doubt(f"{reading}, but may count a smaller unit", _GIVE_UNIT)


def has_two_units(name: str, numbers: Floats) -> bool:
    """Tell whether the numbers are Unix times in one unit, under a name that gives another."""
    symbol = unix_unit(numbers)
    return symbol is not None and unit_of(name) not in (None, UNITS[symbol])
