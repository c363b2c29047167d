"""From a scenario's `positions` to a `Layout`."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from todg_jax._checks import is_traced
from todg_jax.files.columns import Key
from todg_jax.files.options import check_time_format, column_keys
from todg_jax.files.positions import Track, read_positions
from todg_jax.files.sources import expand
from todg_jax.files.text import warn
from todg_jax.specs.areas import corner_around, grid, read_sides
from todg_jax.specs.keys import unwrapped
from todg_jax.specs.section import Section, Sizes
from todg_jax.specs.tracks import in_whole_slots, joined_tracks, read_end
from todg_jax.world.globe import centre_of, scale_at, to_map
from todg_jax.world.layout import Layout, Table
from todg_jax.world.waypoints import Area

_UNITS = {"degrees": "degrees", "metres": "metres", "meters": "metres"}
_ANY_DISTANCE = 1e9
"""The radius in metres of a scenario that states none, so that every server is in reach."""
_WIDE = 2.0**15
"""Within so many metres of the origin, a float32 is good to a millimetre and the Earth is flat."""
_OVERHANG = 0.01
"""The share of its longer side by which places may be outside an area, as lanes at its edge are."""


@dataclass(frozen=True)
class Places:
    """The servers or the devices of a scenario's files, or the two corners of its area."""

    unit: str
    points: np.ndarray
    tracks: list[Track | None] = field(default_factory=list)
    """The track of each place, or None for one that stands still."""

    def first(self, count: int, key: str) -> "Places":
        """Keep as many places as the scenario's `key` asks for."""
        if count > len(self.points):
            held = "rows"
            if any(self.tracks):
                held = "tracks; with time: false each row is a device"
            raise ValueError(
                f"{key} is {count}, but its positions file has {len(self.points)} {held}"
            )
        return Places(self.unit, self.points[:count], self.tracks[:count])

    def mapped(self, to_metres: Callable[[np.ndarray], np.ndarray]) -> "Places":
        """Put the places and their tracks on a map."""
        tracks = [track and Track(track.seconds, to_metres(track.points)) for track in self.tracks]
        return Places("metres", to_metres(self.points), tracks)

    def all_points(self) -> np.ndarray:
        """Return the places with every point of their tracks."""
        return np.concatenate([self.points, *(track.points for track in self.tracks if track)])


def position_tables(places: Section) -> dict[str, Places]:
    """Read those of the "servers", the "devices" and the "area" that `positions` gives."""
    if not places.keys:
        return {}
    places.allow(
        "area motion server_file device_file radius speed unit server_columns device_columns "
        "time by time_format decimal end clock nearest"
    )
    check_time_format(places.keys.get("time_format"))
    time = _column(places, "time")
    if "speed" in places:
        no_time = time is None or time is False
        places.require(no_time, "speed is for devices without tracks; leave out it or time")
    tables = {}
    if "server_file" in places:
        tables["servers"] = _read(places, "server", time=False, by=None)
    if "device_file" in places:
        tables["devices"] = _read(places, "device", time, _column(places, "by"))
    if len(tables) == 2:
        servers, devices = (table.unit for table in tables.values())
        units = f"server_file is in {servers} and device_file in {devices}"
        places.require(servers == devices, f"{units}; give both in one unit")
    if "area" in places:
        tables["area"] = Places("metres", np.array([(0, 0), read_sides(places)]))
    places.require(bool(tables), "area is missing; give it, or server_file and device_file")
    return tables


def _column(places: Section, key: str) -> Key | None:
    """Return the column that a key names. None lets the reader find it, and False denies one."""
    given = places.keys.get(key)
    if given is None or given is False:
        return given
    return column_keys(places.prefix + key, given, several=False)[0]


def _read(places: Section, role: str, time: Key | None, by: Key | None) -> Places:
    """Read all the files of the servers or of the devices."""
    unit = None
    if "unit" in places:
        unit = _UNITS[places.choice("unit", _UNITS)]
    decimal = None
    if "decimal" in places:
        decimal = places.choice("decimal", (".", ","))
    columns = column_keys(f"positions.{role}_columns", places.keys.get(f"{role}_columns"))
    time_format = places.keys.get("time_format")
    files = [
        read_positions(path, columns, unit, time, by, time_format, decimal, "speed" in places)
        for path in expand(unwrapped(places.required(f"{role}_file")))
    ]
    places.require(len({file.unit for file in files}) == 1, f"{role}_file mixes degrees and metres")
    points = np.concatenate([file.points for file in files])
    return Places(files[0].unit, points, joined_tracks(places, files))


def build_layout(places: Section, tables: dict[str, Places], sizes: Sizes) -> Layout | None:
    """Put the servers and the devices on a map in metres, if the scenario has positions."""
    if not tables:
        return None
    counts = {"servers": sizes.servers, "devices": len(sizes.device_type)}
    files = {key: tables[key].first(count, key) for key, count in counts.items() if key in tables}
    in_degrees = any(file.unit == "degrees" for file in files.values())
    files, zero = _on_one_map(files)
    speed = None
    if "speed" in places:
        speed = places.spread("speed", sizes) * sizes.slot
    waypoint = places.choice("motion", ("bounce", "waypoint"), "bounce") == "waypoint"
    if "motion" in places:
        places.require("speed" in places, "motion needs a speed; give one, or motion: null")
    if read_end(places) == "leave":
        has_tracks = "devices" in tables and any(tables["devices"].tracks)
        places.require(has_tracks, "end: leave needs a device_file with tracks, and no speed")

    area = None
    if len(files) < 2 or "area" in tables or waypoint:
        area = _area(places, tables.get("area"), files, zero, counts["devices"])
    servers: Table
    if "servers" in files:
        servers = files["servers"].points
    else:
        assert area is not None
        servers = area.corner + grid(sizes.servers, np.asarray(area.sides))
    radius = places.number("radius", _ANY_DISTANCE, positive=True)
    layout = Layout(servers, None, radius, speed, area=area, waypoint=waypoint)
    if "devices" in files:
        layout = _with_devices(layout, places, files["devices"], sizes.slot)
    layout = _kept_precise(layout, in_degrees)
    if "devices" in files and not is_traced(speed):
        _warn_of_lost_devices(layout, str(places.keys["device_file"]))
    return layout


def _on_one_map(files: dict[str, Places]) -> tuple[dict[str, Places], np.ndarray | None]:
    """Put the files' places near the origin of a map. Also return their own (0, 0) in metres."""
    if not files:
        return files, None
    leading = next(iter(files.values()))
    origin = leading.points[0]
    if leading.unit == "metres":
        return {key: file.mapped(lambda x: x - origin) for key, file in files.items()}, -origin
    if np.abs(to_map(leading.points, origin)).max() >= _WIDE:
        # Distances hold around any centre, but straight lines and speeds are truest near it.
        origin = centre_of(leading.points)
    return {key: file.mapped(lambda x: to_map(x, origin)) for key, file in files.items()}, None


def _area(
    places: Section,
    stated: Places | None,
    files: dict[str, Places],
    zero: np.ndarray | None,
    devices: int,
) -> Area:
    """Lay the stated area over the files' places, or else take the box around them."""
    if not files:
        assert stated is not None
        return Area(stated.points[0], stated.points[1], devices)
    points = np.concatenate([file.all_points() for file in files.values()])
    if stated is None:
        sides = np.ptp(points, axis=0)
        places.require(sides.any(), "area is missing, and the files' one place does not span one")
        return Area(points.min(0), sides, devices)
    sides = stated.points[1]
    if zero is not None and _is_inside(points, zero, sides):
        return Area(zero, sides, devices)
    area = Area(corner_around(points, sides), sides, devices)
    if "speed" in places and "devices" in files:
        inside = _is_inside(files["devices"].points, area.corner, sides)
        places.require(inside, "area does not hold the devices of device_file; enlarge it")
    return area


def _is_inside(points: np.ndarray, corner: Table, sides: np.ndarray) -> bool:
    """Tell whether all the points are in a rectangle, or nearly so."""
    from_middle = np.abs(points - corner - sides / 2)
    return bool((from_middle <= sides / 2 + _OVERHANG * sides.max()).all())


def _with_devices(layout: Layout, places: Section, devices: Places, slot: float) -> Layout:
    """Give the layout the devices of a file, with any tracks."""
    end = read_end(places)
    if not any(devices.tracks):
        return layout.replace(devices=devices.points)
    tracks, period = in_whole_slots(devices.tracks, devices.points, slot, end)
    return layout.replace(devices=devices.points, tracks=tracks, period=period)


def _kept_precise(layout: Layout, in_degrees: bool) -> Layout:
    """If the map is wide, split each point into a float32 and the rest. See `Points`."""
    tracks = layout.tracks
    known = [layout.servers, layout.devices]
    if tracks is not None:
        known.append(tracks.points)
    if max(np.abs(points).max() for points in known if points is not None) < _WIDE:
        return layout
    servers, server_rest = _split(layout.servers)
    layout = layout.replace(servers=servers, server_rest=server_rest, curved=in_degrees)
    if layout.devices is not None:
        devices, device_rest = _split(layout.devices)
        layout = layout.replace(devices=devices, device_rest=device_rest)
    if tracks is not None:
        points, rest = _split(tracks.points)
        layout = layout.replace(tracks=tracks.replace(points=points, rest=rest))
    return layout


def _split(points: Table) -> tuple[np.ndarray, np.ndarray]:
    base = np.asarray(points, np.float32).astype(np.float64)
    return base, np.asarray(points) - base


def _warn_of_lost_devices(layout: Layout, file: str) -> None:
    """Warn of devices that never come within the radius of a server."""
    from scipy.spatial import KDTree

    servers = np.asarray(layout.servers)
    # The radius as it is on the map, around each server.
    reach = np.full(len(servers), layout.radius)
    if layout.curved:
        reach = reach * scale_at(servers)
    distances, nearest = KDTree(servers).query(layout.devices)
    lost = distances > reach[nearest]
    tracks = layout.tracks
    if tracks is not None:
        for device in np.flatnonzero(lost):
            path = tracks.points[tracks.first[device] : tracks.last[device] + 1]
            pairs = zip(servers, reach, strict=True)
            lost[device] = not any(_nearest(path, server) <= radius for server, radius in pairs)
    elif layout.speed is not None:
        # A device that roams may come within reach.
        lost &= layout.speed == 0
    if lost.any():
        warn(
            file,
            f"no server can reach {lost.sum()} of the {len(lost)} devices, which are never within "
            f"{layout.radius:g} m of one; raise positions.radius or add servers",
        )


def _nearest(path: Table, point: np.ndarray) -> float:
    """Return the least distance from a point to a path of straight legs."""
    legs = np.diff(path, axis=0, append=path[-1:])
    # The floor keeps a leg of no length from dividing by 0.
    squares = np.maximum((legs**2).sum(1), 1e-30)
    along = (((point - path) * legs).sum(1) / squares).clip(0, 1)
    return np.hypot(*(path + along[:, None] * legs - point).T).min()
