"""From a scenario's `positions` to a `Layout`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from todg_jax._checks import is_traced
from todg_jax.files.columns import Key
from todg_jax.files.options import check_time_format, column_keys
from todg_jax.files.positions import Track, read_positions
from todg_jax.files.slots import in_slots, usual_step
from todg_jax.files.sources import expand
from todg_jax.files.text import warn
from todg_jax.specs.keys import unwrapped
from todg_jax.specs.section import LAST_SLOT, Section, Sizes
from todg_jax.world.layout import Layout, Table, Tracks, to_metres

_UNITS = {"degrees": "degrees", "metres": "metres", "meters": "metres"}
_ANY_DISTANCE = 1e9
"""The radius in metres of a scenario that states none, so that every server is in reach."""


@dataclass(frozen=True)
class Places:
    """The servers or the devices of a scenario's files. Fixed places have no tracks."""

    unit: str
    points: np.ndarray
    tracks: list[Track]


def position_tables(places: Section) -> dict[str, Places]:
    """The "servers" and the "devices" that the section `positions` names, if there is one."""
    if not places.keys:
        return {}
    places.allow(
        "server_file device_file radius speed unit server_columns device_columns time by "
        "time_format decimal end"
    )
    check_time_format(places.keys.get("time_format"))
    time = _column(places, "time")
    by = _column(places, "by")
    if "speed" in places:
        no_time = time is None or time is False
        places.require(no_time, "speed is for devices without tracks; leave out it or time")
        time = False
    servers = _read(places, "server", time=False, by=None)
    devices = _read(places, "device", time, by)
    units = f"server_file is in {servers.unit} and device_file in {devices.unit}"
    places.require(servers.unit == devices.unit, f"{units}; give both in one unit")
    return {"servers": servers, "devices": devices}


def _column(places: Section, key: str) -> Key | None:
    """The column that a key names. None lets the reader find it, and False says there is none."""
    given = places.keys.get(key)
    if given is None or given is False:
        return given
    return column_keys(places.prefix + key, given, several=False)[0]


def _read(places: Section, role: str, time: Key | None, by: Key | None) -> Places:
    unit = None
    if "unit" in places:
        unit = _UNITS[places.choice("unit", _UNITS)]
    columns = column_keys(f"positions.{role}_columns", places.keys.get(f"{role}_columns"))
    decimal = places.choice("decimal", (".", ",")) if "decimal" in places else None
    files = [
        read_positions(path, columns, unit, time, by, places.keys.get("time_format"), decimal)
        for path in expand(unwrapped(places.required(f"{role}_file")))
    ]
    places.require(len({file.unit for file in files}) == 1, f"{role}_file mixes degrees and metres")
    tracks = []
    if any(file.tracks for file in files):
        for file in files:
            # Beside devices that move, a fixed one has a track of one point.
            tracks += file.tracks or [Track(np.zeros(1), point[None]) for point in file.points]
    return Places(files[0].unit, np.concatenate([file.points for file in files]), tracks)


def build_layout(places: Section, tables: dict[str, Places], sizes: Sizes) -> Layout | None:
    """Where the first servers and devices of any tables are, in metres from the first server."""
    if not tables:
        return None
    servers = tables["servers"]
    devices = len(sizes.device_type)

    def metres(points: np.ndarray) -> np.ndarray:
        if servers.unit == "degrees":
            return to_metres(points, servers.points[0])
        return points - servers.points[0]

    def first(key: str, count: int) -> np.ndarray:
        points = tables[key].points
        if count > len(points):
            held = "tracks; with time: false each row is a device" if tables[key].tracks else "rows"
            raise ValueError(f"{key} is {count}, but its positions file has {len(points)} {held}")
        return metres(points[:count])

    speed = None
    if "speed" in places:
        speed = places.spread("speed", sizes) * sizes.slot
    layout = Layout(
        servers=first("servers", sizes.servers),
        devices=first("devices", devices),
        radius=places.number("radius", _ANY_DISTANCE, positive=True),
        speed=speed,
    )
    wraps = places.choice("end", ("hold", "wrap"), "hold") == "wrap"
    tracks = [Track(times, metres(points)) for times, points in tables["devices"].tracks[:devices]]
    if tracks:
        layout = _following(layout, tracks, sizes.slot, wraps)
    if not is_traced(layout.speed):
        _warn_of_lost_devices(layout, str(places.keys["device_file"]))
    return layout


def _following(layout: Layout, tracks: Sequence[Track], slot: float, wraps: bool) -> Layout:
    """The layout with tracks whose corners are on whole slots, so that no time is a float."""
    last = max(tracks, key=lambda track: track.seconds[-1]).seconds
    period = np.ceil(in_slots(last[-1], slot)) + 1
    if wraps:
        # The way back to the start takes as long as any other step.
        period = np.ceil(in_slots(last[-1] + usual_step(last), slot))
    if period >= LAST_SLOT:
        raise ValueError(
            f"positions.device_file spans {period:,.0f} slots, over the limit of 2**31; check "
            "slot and positions.time_format"
        )
    corners = []
    points = []
    for track in tracks:
        times = in_slots(track.seconds, slot)
        # With a corner on each side of every sample, the position is exact in every slot.
        corners.append(np.unique(np.concatenate([[0], np.floor(times), np.ceil(times)])))
        points.append(np.column_stack([np.interp(corners[-1], times, x) for x in track.points.T]))
    lengths = np.array([len(own) for own in corners], np.int32)
    ends = np.cumsum(lengths, dtype=np.int32)
    slots = np.concatenate(corners).astype(np.int32)
    longest = int(lengths.max())
    recorded = Tracks(slots, np.concatenate(points), ends - lengths, ends - 1, longest, wraps)
    return layout.replace(tracks=recorded, period=max(int(period), 1))


def _warn_of_lost_devices(layout: Layout, file: str) -> None:
    """Warn of devices that never come within the radius of a server."""
    from scipy.spatial import KDTree

    distances, _ = KDTree(layout.servers).query(layout.devices)
    lost = distances > layout.radius
    tracks = layout.tracks
    if tracks is not None:
        for device in np.flatnonzero(lost):
            path = tracks.points[tracks.first[device] : tracks.last[device] + 1]
            lost[device] = not any(_nearest(path, at) <= layout.radius for at in layout.servers)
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
    """The least distance from a point to a path of straight legs."""
    legs = np.diff(path, axis=0, append=path[-1:])
    # The floor keeps a leg of no length from dividing by 0.
    squares = np.maximum((legs**2).sum(1), 1e-30)
    along = (((point - path) * legs).sum(1) / squares).clip(0, 1)
    return np.hypot(*(path + along[:, None] * legs - point).T).min()
