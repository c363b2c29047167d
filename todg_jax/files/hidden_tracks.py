"""Tables that are plainly tracks, although no column was taken for their times.

Neither sign is enough alone. Devices that stand still may have a timestamp, and they may be listed
in order along a road. So it takes both a clock, and positions that move on as it runs.
"""

import itertools
import re
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from todg_jax.files.columns import Column, Floats, Indices
from todg_jax.files.names import names_mover, names_time, words
from todg_jax.files.text import fault
from todg_jax.files.times import read_clock, unix_unit

_MOSTLY = 0.8
"""The share of steps that must agree. A logger may repeat or miss some, and a vehicle may turn."""
_FEWEST_STEPS = 3
"""Fewer steps than these show no pattern."""
_LONGEST_GAP = 3600.0
"""Timestamps more seconds apart than this may tell when each device was put in its place."""
_EVEN = 0.01
"""The share by which the steps of an even clock differ."""
_STRAIGHT = 0.8
"""The least cosine of the angle between two steps that go straight on."""
_STRIDES = (1, 3, 9)
_GROWTH = (1.4, 4.0)
"""The factor by which three times as many steps lead further. It is 1.73 in a random walk and 3
on a straight road. A greater one is the leap from one cluster of devices to the next."""
_LONG_TRACK = 30
"""Streets hardly all have the same number of lamp posts, if it is as large as this."""
_ENOUGH_STRIDES = 30
"""With fewer than these, scattered points might show that growth by chance."""
_CLOCK_WORD = re.compile(r"\b(time|(time)?stamp|tick|step|frame|epoch|sec|second)s?\b")


def refuse_hidden_tracks(
    columns: Sequence[Column], groupings: Mapping[str, Indices], points: Floats
) -> None:
    """Refuse to read as still devices the points that move on with one of the `columns`.

    They may do so all in one track, or in one for each id of one of the `groupings`.
    """
    # A lane or a road also holds together parts of tracks, so the likeliest ids come first.
    ids = sorted(groupings, key=lambda name: (not names_mover(name), groupings[name].max()))
    for column in columns:
        times, are_seconds = _times(column)
        if times is None:
            continue
        moments = len(np.unique(times))
        for by in [None, *ids]:
            groups = np.zeros(len(points), np.intp)
            if by is not None:
                groups = groupings[by]
            # Tracks have a row for each id at each moment at most. This spares most of the sorting.
            if moments * (groups.max() + 1) < _MOSTLY * len(points):
                continue
            order = np.lexsort((times, groups))
            gaps = _strides(times[order], groups[order], 1)
            if len(gaps) < _FEWEST_STEPS or (gaps > 0).mean() < _MOSTLY:
                continue
            if are_seconds:
                is_clock = bool(np.median(gaps) <= _LONGEST_GAP)
            elif _names_clock(column.name):
                is_clock = _is_even(gaps) or names_mover(by or "")
            else:
                is_clock = by is not None and _is_fleet(by, groups, times, points)
            if is_clock and _move_on(points[order], groups[order]):
                raise _refusal(column.name, by)


def _refusal(time: str, by: str | None) -> ValueError:
    keys = f"time: {time}"
    if by is not None:
        keys += f" and by: {by}"
    return fault(
        f"the positions move on with column {time}, as tracks do with time; give {keys} to follow "
        "them, or time: false if each row is a device that stands still"
    )


def _times(column: Column) -> tuple[Floats | None, bool]:
    """Return a column as numbers if it has no gaps, and whether they are a calendar's seconds."""
    if column.holds_stamps():
        # The column is only looked at, so doubts about its reading would mislead.
        with warnings.catch_warnings(action="ignore"):
            try:
                return read_clock(column, None, None).seconds, True
            except ValueError:
                return None, False
    numbers = column.try_numbers()
    if numbers is None or np.isnan(numbers).any():
        return None, False
    symbol = unix_unit(numbers)
    if symbol:
        return read_clock(column, symbol, None).seconds, True
    return numbers, False


def _names_clock(name: str) -> bool:
    return names_time(name) or bool(_CLOCK_WORD.search(words(name)))


def _is_even(gaps: Floats) -> bool:
    return np.isclose(gaps, np.median(gaps), rtol=_EVEN, atol=0).mean() >= _MOSTLY


def _is_fleet(by: str, groups: Indices, times: Floats, points: Floats) -> bool:
    """Tell vehicles that share a clock from the lamp posts of streets, or the rows of a grid."""
    gaps = np.diff(np.unique(times))
    if 2 * len(gaps) >= len(times) or not _is_even(gaps):
        return False
    if names_mover(by):
        return True
    # A grid also goes straight on across its rows.
    across = np.lexsort((groups, times))
    if _go_straight(points[across], times[across]):
        return False
    # A list of posts has one street after another, and numbers each from the same start.
    take_turns = (np.diff(groups) != 0).mean() >= _MOSTLY
    start_apart = (times == times.min()).sum() <= (groups.max() + 1) / 2
    lengths = np.bincount(groups)
    last_alike = lengths.min() == lengths.max() >= _LONG_TRACK
    return take_turns or start_apart or last_alike


def _strides(values: Floats, groups: Indices | Floats, rows: int) -> Floats:
    """Return the change over so many rows, within each of the groups, which are sorted."""
    return (values[rows:] - values[:-rows])[groups[rows:] == groups[:-rows]]


def _go_straight(points: Floats, groups: Indices | Floats) -> bool:
    """Tell whether most steps keep the heading of the one before. Pauses do not count."""
    steps = np.diff(points, axis=0)
    lengths = np.hypot(*steps.T)
    products = lengths[1:] * lengths[:-1]
    counted = (groups[2:] == groups[:-2]) & (products > 0)
    straight = ((steps[1:] * steps[:-1]).sum(1) >= _STRAIGHT * products)[counted]
    return len(straight) > 1 and straight.mean() >= _MOSTLY


def _move_on(points: Floats, groups: Indices) -> bool:
    """Tell whether the points go straight on, or else ever further from where they were."""
    if _go_straight(points, groups):
        return True
    lengths = [np.hypot(*_strides(points, groups, rows).T) for rows in _STRIDES]
    lengths = [each[each > 0] for each in lengths]
    if min(map(len, lengths)) < _ENOUGH_STRIDES:
        return False
    least, most = _GROWTH
    pairs = itertools.pairwise(map(np.median, lengths))
    return all(least <= further / nearer <= most for nearer, further in pairs)
