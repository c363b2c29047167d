"""A column of times to seconds since the earliest."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime
from typing import NamedTuple

import numpy as np

from todg_jax.files.columns import Cells, Column, Floats, is_number
from todg_jax.files.names import hints_at_unit, unit_of
from todg_jax.files.text import warn
from todg_jax.files.thousands import warn_of_thousands

UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "days": 86400.0}

DATE = r"\d{1,4}[-./](?:\d\d?|[A-Za-z]{3})[-./]\d{1,4}|\d\d? [A-Za-z]{3,9} \d{4}"
CLOCK = (
    r"(?P<hour>\d\d?)(?P<mark>[-:.])(?P<minute>\d\d)(?:(?P=mark)(?P<second>\d\d(?:[.,]\d+)?))?"
    r"(?: ?(?P<half>[AaPp])[Mm])?(?: ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?))?"
)
_STAMP = re.compile(rf"(?:(?P<date>{DATE})(?:[Tt_]|,? +|$)|(?=\d\d?:\d\d:))(?:{CLOCK})?")
ISO_BYTES = "S36"
"""Holds the longest ISO 8601 time and a byte more, so that a cell cut to fit is no time."""
_ISO_SHAPE = re.compile(rb"0000-00-00[T ]00:00:00(?:\.0{1,9})?(|Z| UTC|[-+]00:?00)")
_SHAPE = bytes.maketrans(b"123456789", b"0" * 9)
_DATE_FORMATS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d.%m.%y"),
    *("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d/%m/%y", "%m/%d/%y", "%y/%m/%d"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y"),
)
_DIGITS_OF_A_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d\d){0,3}")
EPOCH_SECONDS = (6e8, 4.2e9)  # 1989 to 2103
# Outside these years, a count of smaller units from a trace's own start is the likelier reading.
_LIKELY_SECONDS, _LIKELY_FRACTIONS = (7.9e8, 2.1e9), (1.1e9, 2.1e9)  # 1995 and 2004 to 2036
_SPREADSHEET_DAYS = (36_526, 54_789)  # 2000 to 2050
_REMEDY = "give time_format, a unit such as 'ms' or a pattern such as '%d/%m/%Y %H:%M:%S'"


class Clock(NamedTuple):
    """The times of the rows, in their order."""

    seconds: Floats
    """Since the earliest."""
    origin: np.datetime64 | None = None
    """The earliest, if the times are dates."""


def is_stamp(cell: str) -> bool:
    """Whether the cell has the form of a date, a time of day, or both."""
    return _STAMP.fullmatch(cell) is not None


def holds_stamps(column: Column) -> bool:
    """Whether the column starts with a date or a time that is more than a number."""
    cells = column.cells
    if isinstance(cells, list):
        return is_stamp(cells[0]) and not is_number(cells[0])
    return cells.dtype.kind in "mM"


def read_clock(column: Column, time_format: str | None, decimal: str | None) -> Clock:
    """The times in a column of timestamps or of numbers."""
    cells = column.cells
    if not isinstance(cells, list) and cells.dtype.kind in "mM":
        column.refuse(np.isnat(cells), "is not a time")
        if cells.dtype.kind == "m":
            return Clock((cells - cells.min()) / np.timedelta64(1, "s"))
        return _since_earliest(cells)
    if time_format is not None and time_format not in UNITS:
        texts = cells if isinstance(cells, list) else [f"{cell:.0f}" for cell in cells]
        return _parse(column, texts, time_format, f"does not match time_format {time_format!r}")
    if time_format is None and isinstance(cells, list) and not _are_numbers(cells):
        return _from_stamps(column, cells)
    return _from_numbers(column, time_format, decimal)


def iso_instants(cells: Cells) -> np.ndarray | None:
    """The instants in UTC, or NaT, if all cells are in ISO 8601, with a zone or all without."""
    import pandas as pd

    try:
        texts = np.array(cells, ISO_BYTES)
    except UnicodeError:
        return None
    letters = texts.view(np.uint8).reshape(len(texts), -1)
    # With every digit a 0, millions of cells come down to a few shapes.
    raw = texts.tobytes().translate(_SHAPE)
    shapes, alike = np.frombuffer(raw, ISO_BYTES), raw == raw[: texts.itemsize] * len(texts)
    forms = [_ISO_SHAPE.fullmatch(x) for x in set(shapes[: 1 if alike else None].tolist())]
    century = letters[:, 0].astype(np.int16) * 10 + letters[:, 1] - 11 * ord("0")
    if not all(forms) or century.min() < 17 or century.max() > 21:
        return None
    if len({bool(form[1]) for form in forms if form}) > 1:
        return None
    minutes = np.zeros(len(texts), np.int64)
    for form in filter(None, forms):
        rows, (at, end) = slice(None) if alike else shapes == form[0], form.span(1)
        if form[1].endswith(b"0"):
            digits = letters[rows][:, [at + 1, at + 2, end - 2, end - 1]] - ord("0")
            minutes[rows] = digits @ [600, 60, 10, 1] * (-1 if form[1].startswith(b"-") else 1)
        letters[rows, at:end] = 0
    try:
        local = texts.astype("datetime64[ns]")
    except ValueError:
        local = pd.to_datetime(texts.astype(str), format="ISO8601", errors="coerce").to_numpy()
    return local - minutes.astype("timedelta64[m]") if minutes.any() else local


def _are_numbers(cells: list[str]) -> bool:
    """Whether the first cell that is a number or a timestamp is a number."""
    return is_number(next((cell for cell in cells if is_number(cell) or is_stamp(cell)), ""))


def _from_numbers(column: Column, time_format: str | None, decimal: str | None) -> Clock:
    numbers = column.numbers(decimal)
    column.refuse(np.isnan(numbers), "is not a time")
    warn_of_thousands([[column]], decimal)
    unit = UNITS[time_format] if time_format else _unit(column, numbers)
    column.refuse(np.abs(numbers) > 1e20, "is too large for a time")
    # Rounding to the digits that a float of this size holds puts 1700000000.1 back on its tenth.
    # The largest int64 stands for "after the end" in some traces, and says nothing about digits.
    noise = np.spacing(np.abs(numbers).max(initial=0, where=numbers != 2.0**63)) * unit
    digits = 3 if unit >= UNITS["days"] else int(-np.log10(max(2 * noise, 1e-9)))
    first = numbers.min() * unit
    unix = EPOCH_SECONDS[0] <= first <= EPOCH_SECONDS[1]
    origin = np.datetime64(round(first * 1e6), "us") if unix else None
    return Clock(np.round((numbers - numbers.min()) * unit, digits), origin)


def _unit(column: Column, numbers: Floats) -> float:
    """The unit that makes the numbers Unix times, else the one in the column's name, else 1 s."""
    low, high, named = numbers.min(), numbers.max(), unit_of(column.name)
    if all(_DIGITS_OF_A_DATE.fullmatch(f"{number:.15g}") for number in numbers):
        raise column.fault(0, "may be a date; give time_format, such as '%Y%m%d' or 's'")
    if symbol := _unix_unit(numbers):
        unit = UNITS[symbol]
        early, late = _LIKELY_SECONDS if unit == 1 else _LIKELY_FRACTIONS
        if named != unit and (named or not early <= low * unit <= late):
            year = np.datetime64(int(low * unit), "s").astype("datetime64[Y]")
            doubt = "its name gives another unit" if named else "may count a smaller unit"
            _doubt(column, f"Unix times in {symbol} from {year}, but {doubt}")
        return unit
    if named:
        return named
    if low > EPOCH_SECONDS[1]:
        raise column.fault(0, f"is a time in an unknown unit; {_REMEDY}")
    like_days = _SPREADSHEET_DAYS[0] <= low and high <= _SPREADSHEET_DAYS[1]
    if like_days and (np.any(numbers % 1) or "date" in column.name.lower()):
        raise column.fault(0, "may be a spreadsheet date; give time_format='days' or 's'")
    if hints_at_unit(column.name):
        _doubt(column, "seconds, but its name may give another unit")
    return 1.0


def _unix_unit(numbers: Floats) -> str | None:
    for symbol in ("s", "ms", "us", "ns"):
        low, high = numbers.min() * UNITS[symbol], numbers.max() * UNITS[symbol]
        if EPOCH_SECONDS[0] <= low and high <= EPOCH_SECONDS[1]:
            return symbol
    return None


def has_two_units(name: str, numbers: Floats) -> bool:
    """Whether the numbers are Unix times in one unit, under a name that gives another."""
    symbol = _unix_unit(numbers)
    return symbol is not None and unit_of(name) not in (None, UNITS[symbol])


def _doubt(column: Column, reading: str) -> None:
    remedy = "give time_format, such as 's', 'ms' or 'us'"
    warn(column.path, f"column {column.name} is read as {reading}; {remedy}")


def _from_stamps(column: Column, cells: list[str]) -> Clock:
    if (instants := iso_instants(cells)) is not None:
        column.refuse(np.isnat(instants), "is not a valid time")
        return _since_earliest(instants)
    stamps = [stamp for stamp in map(_STAMP.fullmatch, cells) if stamp]
    if len(stamps) < len(cells):
        column.refuse([not is_stamp(cell) for cell in cells], f"is not a known time; {_REMEDY}")
    for part in ("date", "zone"):
        present = np.array([stamp[part] is not None for stamp in stamps])
        column.refuse(present != present[0], f"and the first row do not both have a {part}")
    days = [stamp["date"] or "2000-01-01" for stamp in stamps]
    clocks = [_iso_clock(stamp) for stamp in stamps]
    (seconds, origin), *others = (
        _parse(
            column,
            [f"{calendar[day]}T{clock}" for day, clock in zip(days, clocks, strict=True)],
            "ISO8601",
            "is not a valid time",
        )
        for calendar in _calendars(column, days)
    )
    for other in others:
        column.refuse(other.seconds != seconds, f"may have the day or the month first; {_REMEDY}")
    if stamps[0]["date"] is None:
        back = np.diff(seconds, prepend=seconds[0]) < -UNITS["days"] / 2
        column.refuse(back, "may be on the next day; add dates, or sort the rows")
    return Clock(seconds, None if others else origin)


def _iso_clock(stamp: re.Match[str]) -> str:
    hour = int(stamp["hour"] or 0)
    if stamp["half"]:
        hour = hour % 12 + 12 * (stamp["half"] in "Pp")
    second = (stamp["second"] or "00").replace(",", ".")
    zone = "" if stamp["zone"] in (None, "Z", "UTC", "GMT") else stamp["zone"]
    return f"{hour:02}:{stamp['minute'] or '00'}:{second}{zone or 'Z'}"


def _calendars(column: Column, days: list[str]) -> list[dict[str, date]]:
    """The dates meant by `days`, under each format that reads them all."""
    distinct = list(dict.fromkeys(days))
    calendars: list[dict[str, date]] = [{} for _ in _DATE_FORMATS]
    for calendar, pattern in zip(calendars, _DATE_FORMATS, strict=True):
        with suppress(ValueError):
            for day in distinct:
                calendar[day] = datetime.strptime(day, pattern).date()
    most = max(map(len, calendars))
    if most < len(distinct):
        raise column.fault(days.index(distinct[most]), f"is not a valid date; {_REMEDY}")
    return [calendar for calendar in calendars if len(calendar) == most]


def _parse(column: Column, texts: Sequence[str], pattern: str, cause: str) -> Clock:
    import pandas as pd

    try:
        parsed = pd.to_datetime(texts, format=pattern, utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise column.fault(0, f"{cause}: {error}") from None
    # pandas reads these two words as the present, whatever the pattern.
    column.refuse(parsed.isna() | np.array([text in ("now", "today") for text in texts]), cause)
    return _since_earliest(parsed.tz_localize(None).to_numpy())


def _since_earliest(instants: np.ndarray) -> Clock:
    per_second = np.timedelta64(1, "s") // np.ones((), instants.dtype.str.replace("M", "m"))
    whole, ticks = np.divmod(instants.view(np.int64), per_second)
    whole -= whole.min()
    seconds = ticks / per_second
    seconds += whole
    seconds -= seconds.min()
    return Clock(seconds.round(9, out=seconds), instants.min())
