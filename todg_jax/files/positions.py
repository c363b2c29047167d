"""A table of positions, in degrees or in metres, that stand still or follow tracks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from todg_jax.files.columns import Column, Floats, Key, group_numbers, matches, split
from todg_jax.files.names import names_mover, names_time, words
from todg_jax.files.sources import Source, open_source
from todg_jax.files.table import Dialect
from todg_jax.files.text import fault, warn
from todg_jax.files.thousands import warn_of_thousands
from todg_jax.files.times import holds_stamps, read_clock

_DEGREES = ("", "deg", "(deg)", "[deg]", "(degrees)", "(°)", "[°]")
_LENGTHS = ("", *(form.format(unit) for unit in ("m", "km") for form in ("{}", "({})", "[{}]")))
_LATITUDE = tuple(name + unit for name in ("latitude", "lat") for unit in _DEGREES)
_LONGITUDE = tuple(name + unit for name in ("longitude", "lon", "lng", "long") for unit in _DEGREES)
_X = tuple(name + unit for name in ("x", "posx", "xpos", "east", "easting") for unit in _LENGTHS)
_Y = tuple(name + unit for name in ("y", "posy", "ypos", "north", "northing") for unit in _LENGTHS)
_REGION = 5
"""Degrees. Positions that are farther apart than this are hardly those of one network."""


class Track(NamedTuple):
    """Where one device is at distinct, sorted times."""

    seconds: Floats
    points: Floats


class Positions(NamedTuple):
    """Points are (latitude, longitude) in degrees, or (north, east) in metres."""

    unit: str
    points: Floats
    """(places, 2). With tracks, where each of them starts."""
    tracks: list[Track] | None = None


def read_positions(
    path: object,
    columns: Sequence[Key] = (),
    unit: str | None = None,
    time: Key | None = None,
    by: Key | None = None,
    time_format: str | None = None,
    decimal: str | None = None,
) -> Positions:
    """Read positions from `columns`, latitude and longitude or x and y, or from the usual names.

    `time` and `by` are the columns of times and of devices' ids. None finds them by their names,
    and False says that there is none.
    """
    named = [key for key in (time, by) if isinstance(key, str)]
    pairs = {"degrees": [_LATITUDE, _LONGITUDE], "metres": [_X, _Y]}
    usual = [list(columns)] if columns else [pairs.get(unit or "degrees", []), *pairs.values()]
    source, keys = _open(path, usual, named)
    places = [at for key in keys for at in source.find(key)]
    if len(places) != 2:
        raise fault(source.path, f"{len(places)} columns of positions, not two")
    first, second = source.columns(places, text=places)
    unit = unit or _unit(first, second, decimal)
    if unit == "metres":
        points = np.column_stack([_metres(second, decimal), _metres(first, decimal)])
        warn_of_thousands([[first], [second]], decimal)
    else:
        latitude, longitude = (second, first) if keys == [_X, _Y] else (first, second)
        points = np.column_stack([_degrees(latitude, 90), _degrees(longitude, 180)])
    tracks = None if time is False else _tracks(source, points, time, by, time_format, decimal)
    if tracks is None:
        return Positions(unit, points)
    return Positions(unit, np.array([track.points[0] for track in tracks]), tracks)


def _open(
    path: object, usual: Sequence[Sequence[Key]], named: Sequence[Key]
) -> tuple[Source, list[Key]]:
    """The table, and the first of the `usual` pairs of columns that it has."""
    sources = []
    for keys in dict.fromkeys(map(tuple, usual)):
        source, _ = open_source(path, [*keys, *named], Dialect())
        if all(isinstance(key, int) or matches(source.names, key) for key in keys):
            return source, list(keys)
        sources.append(source)
    source = sources[0]
    if len(usual) > 1 and len(source.names) == 2 and len(set(source.names)) == 1:
        return source, [0, 1]
    try:
        return source, [at for key in usual[0] for at in source.find(key)]
    except ValueError as error:
        remedy = "name the columns lat and lon or x and y, or give server_columns or device_columns"
        raise ValueError(f"{error}; {remedy}") from None


def _unit(first: Column, second: Column, decimal: str | None) -> str:
    """The unit that the columns' names give, or else their values."""
    names = [first.name, second.name]
    if matches(names[1:], _LATITUDE) and matches(names[:1], _LONGITUDE):
        raise fault(first.path, f"the columns {names} are swapped; latitude comes first")
    if matches(names, _LATITUDE):
        return "degrees"
    points = np.column_stack([_numbers(first, decimal), _numbers(second, decimal)])
    if np.abs(points).max() > 180 or words(first.name).endswith(("m", "km")):
        return "metres"
    # Degrees need several decimals to tell one street from the next.
    like_degrees = np.ptp(points, axis=0).max() < _REGION and np.any(points != points.round(2))
    remedy = "give unit: degrees or unit: metres"
    if matches(names, _X):
        if like_degrees and np.abs(points).max() > _REGION:
            warn(first.path, f"x and y are read as metres, but look like degrees; {remedy}")
        return "metres"
    if not like_degrees:
        raise fault(first.path, f"the positions may be degrees or metres; {remedy}")
    return "degrees"


def _numbers(column: Column, decimal: str | None = None) -> Floats:
    # Degrees never reach the thousands, so a comma can only be the decimal mark.
    commas = isinstance(column.cells, list) and any("," in cell for cell in column.cells)
    numbers = column.numbers(decimal or ("," if commas else "."))
    column.refuse(np.isnan(numbers), "is a missing value")
    return numbers


def _degrees(column: Column, bound: int) -> Floats:
    degrees = _numbers(column)
    column.refuse(np.abs(degrees) > bound, f"is outside -{bound} to {bound} degrees")
    return degrees


def _metres(column: Column, decimal: str | None) -> Floats:
    metres = column.numbers(decimal) * (1000 if words(column.name).endswith("km") else 1)
    column.refuse(np.isnan(metres), "is a missing value")
    column.refuse(np.abs(metres) > 1e8, "is more than 100,000 km")
    return metres


def _tracks(
    source: Source,
    points: Floats,
    time: Key | None,
    by: Key | None,
    time_format: str | None,
    decimal: str | None,
) -> list[Track] | None:
    """Each device's track, or None if each row is a device."""
    names, path = source.names, source.path
    clocks = [at for at, name in enumerate(names) if names_time(name)]
    if time is not None:
        clocks = source.find(time)
    elif len(clocks) > 1 and sum(map(holds_stamps, source.columns(clocks, 1))) > 1:
        raise fault(path, f"any of {[names[at] for at in clocks]} may hold the times; give time")
    if not clocks:
        if by is not None and by is not False:
            raise fault(path, "by splits tracks, which need a column of times; give time")
        return None
    movers = [at for at, name in enumerate(names) if names_mover(name)]
    ids = movers if by is None else [] if by is False else source.find(by)
    groupings = [group_numbers(source.columns([at], text=[at])) for at in ids]
    shared = [groups for groups in groupings if groups.max() + 1 < len(groups)]
    if ids and not shared and by is not None:
        return None
    (column,) = source.columns(clocks[:1], text=clocks if time_format else ())
    guessed, remedy = time is None and not shared, f"give time: {column.name} or time: false"
    if guessed and ids:
        if len(points) > 2 and (np.diff(groupings[0]) == 1).all():
            warn(path, f"each row is a device, but may be a numbered point of one track; {remedy}")
        return None
    try:
        seconds = read_clock(column, time_format, decimal).seconds
    except ValueError as error:
        raise ValueError(f"{error}; if each row is a device, give time: false") from None
    if not shared and not seconds.any():
        return None
    if guessed and (np.diff(seconds) > 0).any() and (np.diff(seconds) < 0).any():
        warn(path, f"each row is a device, but may be a point of one unsorted track; {remedy}")
        return None
    order = np.argsort(seconds, kind="stable")
    tracks = []
    for own in split(order, max(shared, key=np.max)) if shared else [order]:
        last = np.append(np.diff(seconds[own]) > 0, True)
        jumps = np.diff(points[own], axis=0).any(1) & ~last[:-1]
        if by is None and 2 * jumps.sum() > last.sum():
            raise fault(
                path, "most times have several positions; give by: the column of ids, or false"
            )
        tracks.append(Track(seconds[own][last], points[own][last]))
    return tracks
