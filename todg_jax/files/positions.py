"""A table of positions, in degrees or in metres, that stand still or follow tracks."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from todg_jax.files import sumo
from todg_jax.files.columns import Column, Floats, Key, matches
from todg_jax.files.frames import Frame
from todg_jax.files.layouts import Dialect
from todg_jax.files.movement_formats import PASS_A_TABLE, read_other_format, refuse_by_suffix
from todg_jax.files.names import names_time, words
from todg_jax.files.occupied import Occupied, occupied
from todg_jax.files.sources import Source, open_source
from todg_jax.files.text import doubt, fault, reading
from todg_jax.files.thousands import warn_of_thousands
from todg_jax.files.tracks import Track, id_columns, read_tracks, time_columns

# The usual names of the columns, each with or without its unit.
_DEGREES = ("", "deg", "(deg)", "[deg]", "(degrees)", "(°)", "[°]")
_LENGTHS = ("", "m", "(m)", "[m]", "km", "(km)", "[km]")
_LATITUDE = tuple(name + unit for name in ("latitude", "lat") for unit in _DEGREES)
_LONGITUDE = tuple(name + unit for name in ("longitude", "lon", "lng", "long") for unit in _DEGREES)
_X = tuple(name + unit for name in ("x", "posx", "xpos", "east", "easting") for unit in _LENGTHS)
_Y = tuple(name + unit for name in ("y", "posy", "ypos", "north", "northing") for unit in _LENGTHS)
_SUMO_X = tuple(f"{kind}_x" for kind in sumo.MOVERS)
# Positions that are more degrees apart than this are hardly those of one network.
_REGION = 5
# No map of the Earth has coordinates of more metres than this.
_FARTHEST = 1e8


class Positions(NamedTuple):
    """Points are (latitude, longitude) in degrees, or (north, east) in metres."""

    unit: str
    points: Floats
    """(places, 2). With tracks, where each of them starts."""
    tracks: list[Track] | None = None
    start: float | None = None
    """The second of the file's own clock from which the tracks count, if it is known."""


def read_positions(
    path: object,
    columns: Sequence[Key] = (),
    unit: str | None = None,
    time: Key | None = None,
    by: Key | None = None,
    time_format: str | None = None,
    decimal: str | None = None,
    roaming: bool = False,
) -> Positions:
    """Read the positions in one file or table.

    Args:
        path: A file or a table, in any of the formats of `read_trace`, or SUMO's FCD output.
        columns: Latitude and longitude, or x and y. By default they are found by their names.
        unit: "degrees" or "metres". By default it follows from the names or the values.
        time: The column of times. None finds it by its name, and False says that there is none.
        by: The column of devices' ids, likewise.
        time_format: The unit or the pattern of the times, as for `read_trace`.
        decimal: The decimal mark of metres and of times, where the file leaves it in doubt.
        roaming: Whether each row is where a device sets out, so that no times are read.
    """
    with reading(path):
        other_names = [key for key in (time, by) if isinstance(key, str)]
        source, keys = _open(path, _pairs_to_try(columns, unit), other_names)
        places = [at for key in keys for at in source.find(key)]
        if len(places) != 2:
            raise fault(f"{len(places)} columns of positions, not two")
        pair = source.columns(places, text=places)
        if roaming and time is None:
            _warn_of_unused_times(source)
            time = False
        rows: Source | Occupied = source
        if time is not False:
            time, by, time_format = _for_sumo(source, pair[0].name, time, by, time_format)
            if time_columns(source, time):
                persons = {} if columns else _persons_columns(source)
                rows = occupied(source, pair, id_columns(source, by), persons)
        if rows is not source:
            pair = rows.columns(places, text=places)
        unit, points = _points(pair, keys, unit, decimal)
        movement = None
        if time is not False:
            movement = read_tracks(rows, points, places, time, by, time_format, decimal)
    if movement is None:
        return Positions(unit, points)
    tracks, start = movement
    return Positions(unit, np.array([track.points[0] for track in tracks]), tracks, start)


def _pairs_to_try(columns: Sequence[Key], unit: str | None) -> list[list[Key]]:
    """List the pairs of columns that may hold the positions, with the likeliest first."""
    if columns:
        return [list(columns)]
    if unit == "metres":
        return [[_X, _Y], [_LATITUDE, _LONGITUDE]]
    return [[_LATITUDE, _LONGITUDE], [_X, _Y]]


def _open(path: object, pairs: list[list[Key]], others: Sequence[Key]) -> tuple[Source, list[Key]]:
    """Open the table, and return it with the first of the `pairs` of columns that it has."""
    if isinstance(path, str | os.PathLike):
        refuse_by_suffix(str(path))
    dialect = Dialect(preamble=True)
    sources: list[Source] = []
    for keys in pairs:
        # The names that are looked for decide which row of a text is the header, so each pair
        # opens it anew. A frame has its names already.
        if not sources or not isinstance(sources[0], Frame):
            source, _ = open_source(path, [*keys, *others], dialect, other_format=read_other_format)
        if all(isinstance(key, int) or matches(source.names, key) for key in keys):
            return source, keys
        movers = sumo.movers_in(source.names)
        if movers and len(pairs) > 1:
            return source, [f"{movers[0]}_x", f"{movers[0]}_y"]
        sources.append(source)
    source = sources[0]
    # Unless the user chose others, two columns with no names of their own can only be the pair.
    if len(pairs) > 1 and len(source.names) == 2 and len(set(source.names)) == 1:
        return source, [0, 1]
    try:
        return source, [at for key in pairs[0] for at in source.find(key)]
    except ValueError as error:
        remedy = "name the columns lat and lon or x and y, or give server_columns or device_columns"
        raise ValueError(f"{error}; {remedy}; if it is no table, {PASS_A_TABLE}") from None


def _warn_of_unused_times(source: Source) -> None:
    """Warn of tracks whose points are about to become devices, as under the speed of a base.

    SUMO writes nothing but tracks, so its files are refused.
    """
    cause = "it has times, but with a speed each row is a device"
    remedy = "give speed: null and motion: null to follow its tracks, or else time: false"
    if _is_sumo_xml(source) or sumo.movers_in(source.names):
        raise fault(f"{cause}; {remedy}")
    if any(map(names_time, source.names)):
        doubt(cause, remedy)


def _is_sumo_xml(source: Source) -> bool:
    return isinstance(source, Frame) and source.implied.get("format") == "sumo"


def _for_sumo(
    source: Source, x_name: str, time: Key | None, by: Key | None, time_format: str | None
) -> tuple[Key | None, Key | None, str | None]:
    """Fill in the `time`, `by` and `time_format` that go without saying in SUMO's output."""
    is_xml = _is_sumo_xml(source)
    if not is_xml and not sumo.movers_in(source.names):
        return time, by, time_format
    if time is None:
        time = "time" if is_xml else sumo.TIME
    # The ids that go with vehicle_x are in vehicle_id, and those that go with x are in id.
    ids = x_name[:-1] + "id"
    if by is None and matches(source.names, ids):
        by = ids
    # Seconds around noon could otherwise be taken for a spreadsheet's dates.
    (times,) = source.columns(source.find(time)[:1], 1)
    if time_format is None and not times.holds_stamps():
        time_format = "s"
    return time, by, time_format


def _persons_columns(source: Source) -> dict[int, int]:
    """Pair each column of SUMO's vehicles with that of its persons, if the table has both."""
    if len(sumo.movers_in(source.names)) < 2:
        return {}
    parts = ("id", "x", "y")
    return {source.find(f"vehicle_{part}")[0]: source.find(f"person_{part}")[0] for part in parts}


def _points(
    pair: list[Column], keys: list[Key], unit: str | None, decimal: str | None
) -> tuple[str, Floats]:
    """Convert the two columns that `keys` found. Returns their unit, and a point for each row."""
    first, second = pair
    unit = unit or _unit(first, second, decimal)
    if unit == "metres":
        return unit, np.column_stack([_metres(second, decimal), _metres(first, decimal)])
    if keys == [_X, _Y] or matches([first.name], _SUMO_X):  # On a map, x is the longitude.
        return unit, np.column_stack([_degrees(second, 90), _degrees(first, 180)])
    return unit, np.column_stack([_degrees(first, 90), _degrees(second, 180)])


def _unit(first: Column, second: Column, decimal: str | None) -> str:
    """Find the unit that the columns' names give, or else their values."""
    names = [first.name, second.name]
    if matches([first.name], _LONGITUDE) and matches([second.name], _LATITUDE):
        raise fault(f"the columns {names} are swapped; latitude comes first")
    if matches(names, _LATITUDE):
        return "degrees"
    points = np.column_stack([_numbers(x, decimal or _mark_of_degrees(x)) for x in (first, second)])
    if np.abs(points).max() > 180 or words(first.name).endswith(("m", "km")):
        return "metres"
    # Degrees need several decimals to tell one street from the next.
    like_degrees = np.ptp(points, axis=0).max() < _REGION and np.any(points != points.round(2))
    remedy = "give unit: degrees or unit: metres"
    if matches(names, _X + _SUMO_X):
        # A few metres around the origin are a room, and would be open sea as degrees.
        if like_degrees and np.abs(points).max() > _REGION:
            doubt("x and y are read as metres, but look like degrees", remedy)
        return "metres"
    if not like_degrees:
        raise fault(f"the positions may be degrees or metres; {remedy}")
    return "degrees"


def _mark_of_degrees(column: Column) -> str:
    """Find the decimal mark. Degrees never reach the thousands, so any comma must be that mark."""
    if isinstance(column.cells, list) and any("," in cell for cell in column.cells):
        return ","
    return "."


def _numbers(column: Column, decimal: str | None) -> Floats:
    """Convert a column in which no value may be missing."""
    numbers = column.numbers(decimal)
    column.refuse(np.isnan(numbers), "is a missing value")
    return numbers


def _degrees(column: Column, bound: int) -> Floats:
    """Convert a column of degrees, which lie within `bound` of 0."""
    degrees = _numbers(column, _mark_of_degrees(column))
    column.refuse(np.abs(degrees) > bound, f"is outside -{bound} to {bound} degrees")
    return degrees


def _metres(column: Column, decimal: str | None) -> Floats:
    """Convert a column of metres, or of kilometres if its name says so, to metres."""
    metres = _numbers(column, decimal)
    if words(column.name).endswith("km"):
        metres = metres * 1000
    column.refuse(np.abs(metres) > _FARTHEST, "is more than 100,000 km")
    warn_of_thousands([column], decimal)
    return metres
