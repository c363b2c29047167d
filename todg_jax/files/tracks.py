"""Whether the rows of a table of positions are devices or points of tracks, and those tracks."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from todg_jax.files.columns import Floats, Indices, Key
from todg_jax.files.groups import group_numbers, split
from todg_jax.files.names import names_mover, names_time, where
from todg_jax.files.occupied import Occupied
from todg_jax.files.sources import Source
from todg_jax.files.text import doubt, fault
from todg_jax.files.times import read_clock
from todg_jax.files.track_doubts import (
    refuse_unused_times,
    warn_of_unread_ids,
    warn_of_unread_times,
)


class Track(NamedTuple):
    """Where one device is at distinct, sorted times."""

    seconds: Floats
    points: Floats


def read_tracks(
    source: Source | Occupied,
    points: Floats,
    pair: Collection[int],
    time: Key | None,
    by: Key | None,
    time_format: str | None,
    decimal: str | None,
) -> tuple[list[Track], float | None] | None:
    """Return the tracks and their clock's `start`, or None if each of the `points` is a device.

    `pair` holds the positions of the points' columns. See `read_positions` for the rest.
    """
    clocks = time_columns(source, time)
    if not clocks:
        if by is not None and by is not False:
            raise fault("by splits tracks, which need a column of times; give time")
        warn_of_unread_times(source, pair, points)
        return None
    groupings = [group_numbers(source.columns([at], text=[at])) for at in id_columns(source, by)]
    # Only ids that come again make tracks. Of several such columns, the finest is the devices'.
    repeating = [groups for groups in groupings if groups.max() + 1 < len(groups)]
    devices = max(repeating, key=np.max, default=None)
    if groupings and not repeating and by is not None:
        return None
    (column,) = source.columns(clocks[:1], text=clocks if time_format else ())

    # With no word from the user and no id that comes again, the rows may well be devices.
    unsure = time is None and not repeating
    remedy = f"give time: {column.name} or time: false"
    if unsure and groupings:
        refuse_unused_times(source, pair, clocks[0], points)
        if len(points) > 2 and (np.diff(groupings[0]) == 1).all():
            doubt("each row is a device, but may be a numbered point of one track", remedy)
        return None
    try:
        clock = read_clock(column, time_format, decimal)
    except ValueError as error:
        raise ValueError(f"{error}; if each row is a device, give time: false") from None
    seconds = clock.seconds
    if not repeating and not seconds.any():
        return None  # The table is a snapshot, with one time for all.
    if unsure and (np.diff(seconds) > 0).any() and (np.diff(seconds) < 0).any():
        refuse_unused_times(source, pair, clocks[0], points)
        doubt("each row is a device, but may be a point of one unsorted track", remedy)
        return None
    orders = split(np.argsort(seconds, kind="stable"), devices)
    tracks = [_track(seconds, points, order, ids_stated=by is not None) for order in orders]
    if by is None and devices is None:
        warn_of_unread_ids(source, [*pair, *clocks], points, seconds)
    return tracks, clock.start


def time_columns(source: Source | Occupied, time: Key | None) -> list[int]:
    """Find the columns that may hold the times. The first of them is used."""
    if time is not None:
        return source.find(time)
    clocks = where(names_time, source.names)
    # A date and a time of day in two columns are each only a part of the time.
    if len(clocks) > 1 and sum(head.holds_stamps() for head in source.columns(clocks, 1)) > 1:
        raise fault(f"any of {[source.names[at] for at in clocks]} may hold the times; give time")
    return clocks


def id_columns(source: Source | Occupied, by: Key | None) -> list[int]:
    """Find the columns that may say whose position a row is."""
    if by is False:
        return []
    if by is None:
        return where(names_mover, source.names)
    return source.find(by)


def _track(seconds: Floats, points: Floats, order: Indices, ids_stated: bool) -> Track:
    """Make a track of the rows in `order`. Of the rows at one time, the last is kept."""
    is_last = np.append(np.diff(seconds[order]) > 0, True)
    moves_in_no_time = np.diff(points[order], axis=0).any(axis=1) & ~is_last[:-1]
    if not ids_stated and 2 * moves_in_no_time.sum() > is_last.sum():
        raise fault("most times have several positions; give by: the column of ids, or false")
    return Track(seconds[order[is_last]], points[order[is_last]])
