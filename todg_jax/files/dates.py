"""A column of dates and times of day, as people and programs write them, to a clock."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime
from typing import NamedTuple

import numpy as np

from todg_jax.files.cells import STAMP, is_stamp
from todg_jax.files.columns import Column, Floats
from todg_jax.files.iso import iso_instants

GIVE_FORMAT = "give time_format, a unit such as 'ms' or a pattern such as '%d/%m/%Y %H:%M:%S'"

_DATE_FORMATS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d.%m.%y"),
    *("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d/%m/%y", "%m/%d/%y", "%y/%m/%d"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y"),
)
# Times of day without a date are put on this one. Any would do.
_ANY_DAY = "2000-01-01"
# A time of day that falls back by more than this many seconds has probably passed midnight.
_HALF_A_DAY = 12 * 3600


class Clock(NamedTuple):
    """The times of the rows, in their order."""

    column: Column
    """The column that they are from."""
    seconds: Floats
    """The seconds since the earliest time."""
    origin: np.datetime64 | None = None
    """The earliest time, if the times are dates."""
    end: float | None = None
    """The second at which the last row ends, if the file says so."""
    start: float | None = None
    """The earliest time in seconds on the file's own clock, by which files can be aligned."""


def from_instants(column: Column, instants: np.ndarray) -> Clock:
    """Make the clock of a column whose times are these datetime64 values, in any unit."""
    tick = np.ones((), instants.dtype.str.replace("M", "m"))
    ticks_per_second = np.timedelta64(1, "s") // tick
    # Whole seconds are taken apart first, since a float cannot hold a date to the nanosecond.
    whole, ticks = np.divmod(instants.view(np.int64), ticks_per_second)
    whole -= whole.min()
    seconds = ticks / ticks_per_second
    seconds += whole
    seconds -= seconds.min()
    origin = instants.min()
    start = float((origin - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    return Clock(column, seconds.round(9, out=seconds), origin, start=start)


def from_pattern(column: Column, texts: Sequence[str], pattern: str, cause: str) -> Clock:
    """Make a clock of texts in a `strptime` pattern. `cause` is what to say of a misfit."""
    import pandas as pd

    try:
        parsed = pd.to_datetime(texts, format=pattern, utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise column.fault(0, f"{cause}: {error}") from None
    # pandas reads these two words as the present, whatever the pattern.
    column.refuse(parsed.isna() | np.array([text in ("now", "today") for text in texts]), cause)
    return from_instants(column, parsed.tz_localize(None).to_numpy())


def from_stamps(column: Column, cells: list[str]) -> Clock:
    """Make a clock of timestamps in any known form, provided that all their readings agree."""
    instants = iso_instants(cells)
    if instants is not None:
        column.refuse(np.isnat(instants), "is not a valid time")
        return from_instants(column, instants)
    stamps = _matched(column, cells)
    days = [stamp["date"] or _ANY_DAY for stamp in stamps]
    times = [_iso_time(stamp) for stamp in stamps]
    readings = []
    for calendar in _calendars(column, days):
        texts = [f"{calendar[day]}T{time}" for day, time in zip(days, times, strict=True)]
        readings.append(from_pattern(column, texts, "ISO8601", "is not a valid time"))
    clock, *others = readings
    for other in others:
        differs = other.seconds != clock.seconds
        column.refuse(differs, f"may have the day or the month first; {GIVE_FORMAT}")
    if stamps[0]["date"] is None:
        steps = np.diff(clock.seconds, prepend=clock.seconds[0])
        column.refuse(steps < -_HALF_A_DAY, "may be on the next day; add dates, or sort the rows")
    if others:
        # The readings agree on the steps, but not on the day.
        return clock._replace(origin=None, start=None)
    return clock


def _matched(column: Column, cells: list[str]) -> list[re.Match[str]]:
    """Take each timestamp apart. All must have a date or none, and likewise a zone."""
    stamps = [stamp for stamp in map(STAMP.fullmatch, cells) if stamp]
    if len(stamps) < len(cells):
        column.refuse([not is_stamp(cell) for cell in cells], f"is not a known time; {GIVE_FORMAT}")
    for part in ("date", "zone"):
        present = np.array([stamp[part] is not None for stamp in stamps])
        column.refuse(present != present[0], f"and the first row do not both have a {part}")
    return stamps


def _iso_time(stamp: re.Match[str]) -> str:
    """Write the time of day in a timestamp as ISO 8601 does, with a zone."""
    hour = int(stamp["hour"] or 0)
    if stamp["half"]:
        hour %= 12
    if stamp["half"] in ("P", "p"):
        hour += 12
    second = (stamp["second"] or "00").replace(",", ".")
    zone = stamp["zone"]
    if zone in (None, "UTC", "GMT"):
        zone = "Z"
    return f"{hour:02}:{stamp['minute'] or '00'}:{second}{zone}"


def _calendars(column: Column, days: list[str]) -> list[dict[str, date]]:
    """Map the texts in `days` to dates, once for each format that reads them all."""
    distinct = list(dict.fromkeys(days))
    calendars: list[dict[str, date]] = [{} for _ in _DATE_FORMATS]
    for calendar, pattern in zip(calendars, _DATE_FORMATS, strict=True):
        with suppress(ValueError):
            for day in distinct:
                calendar[day] = datetime.strptime(day, pattern).date()
    # If no format reads all, the day that stopped the most successful one is to blame.
    most = max(map(len, calendars))
    if most < len(distinct):
        raise column.fault(days.index(distinct[most]), f"is not a valid date; {GIVE_FORMAT}")
    return [calendar for calendar in calendars if len(calendar) == most]
