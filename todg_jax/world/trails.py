"""Where the devices of one run have been, for a map."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from todg_jax.world.layout import Layout, Points
from todg_jax.world.waypoints import Legs

_MOST_TRAILS = 300
"""More trails than these would hide each other."""
_INK = 20.0
"""The trails of roaming devices are together at most so many times as long as the map is wide."""
_LONGEST = 5.0
"""No one of them is more than so many times as long as the map is wide."""
_MOMENTS = 500
"""The points of such a trail. It then cuts a corner by less than a hundredth of the map."""
_MOST_SLOTS = 2**31 - 1


class Trails(NamedTuple):
    """The devices at the end of some slots, and their ways there. A point is (north, east)."""

    places: np.ndarray
    """Where each device is in the last slot, or where it left, (N, 2)."""
    appeared: np.ndarray
    """Whether each device was there in any of the slots, (N,)."""
    left: np.ndarray
    """Whether it has left again, (N,)."""
    paths: dict[int, np.ndarray]
    """The points along the ways of some devices that move, by device."""
    movers: int = 0
    """How many devices move, with or without a path here."""
    since: int = 0
    """The slot in which the paths begin."""


def trails_of(layout: Layout, devices: int, seed: int, slots: int) -> Trails:
    """Follow the devices of a seed's run through its first slots."""
    if layout.tracks is not None:
        return _recorded(layout, devices, slots - 1)
    everyone = np.ones(devices, bool)
    if layout.speed is None:
        places = np.asarray(layout.positions(jnp.uint32(seed), jnp.int32(0)))
        return Trails(places, appeared=everyone, left=~everyone, paths={})
    movers = np.flatnonzero(np.broadcast_to(layout.speed, devices))
    shown = _some_of(movers)
    crossing = _slots_to_cross(layout)
    widths = min(_INK / max(len(shown), 1), _LONGEST)
    since = max(slots - 1 - math.ceil(widths * crossing), 0)
    moments = np.linspace(since, slots - 1, _MOMENTS).round().astype(np.int32)
    walk = _roam(layout, np.uint32(seed), moments, shown, np.int32(crossing))
    places, points = map(np.asarray, walk)
    paths = {}
    if slots > 1:
        paths = dict(zip(shown.tolist(), points.swapaxes(0, 1), strict=True))
    return Trails(places, everyone, ~everyone, paths, len(movers), since)


def _some_of(devices: np.ndarray) -> np.ndarray:
    """Choose the devices that get a trail, evenly from all, so that each type has its share."""
    count = min(len(devices), _MOST_TRAILS)
    return devices[np.linspace(0, len(devices) - 1, count).round().astype(int)]


def _slots_to_cross(layout: Layout) -> int:
    """Count the slots in which the fastest device crosses the map."""
    assert layout.speed is not None
    if layout.area is not None:
        sides = np.asarray(layout.area.sides)
    else:
        assert layout.devices is not None
        sides = np.ptp(np.concatenate([layout.servers, layout.devices]), axis=0)
    fastest = float(np.max(layout.speed))
    if not fastest:
        return _MOST_SLOTS
    return int(np.clip(float(sides.max()) / fastest, 1, _MOST_SLOTS))


@jax.jit
def _roam(
    layout: Layout, seed: Array, moments: Array, shown: Array, stride: Array
) -> tuple[Array, Array]:
    """Return where all devices are at the last of the moments, and those `shown` at each."""

    def stride_on(count: Array, legs: Legs) -> Legs:
        return layout.next_legs(legs, seed, (count + 1) * stride)

    def look(legs: Legs | None, slot: Array) -> tuple[Legs | None, Array]:
        if legs is not None:
            legs = layout.next_legs(legs, seed, slot)
        return legs, jnp.asarray(layout.locate(seed, slot, legs).on_map)[shown]

    legs = layout.first_legs(seed, jnp.int32(0))
    if legs is not None:
        # One leap over a long run would lose the lengths of its legs to rounding.
        legs = lax.fori_loop(jnp.int32(0), moments[0] // stride, stride_on, legs)
    legs, points = lax.scan(look, legs, moments)
    return jnp.asarray(layout.locate(seed, moments[-1], legs).on_map), points


def _recorded(layout: Layout, devices: int, last_slot: int) -> Trails:
    """Cut each device's recorded track to the slots in which it is there."""
    tracks = jax.tree.map(np.asarray, layout.tracks)
    corners = Points(tracks.points, tracks.rest).on_map
    arrives = np.zeros(devices, int)
    leaves = np.full(devices, last_slot)
    if tracks.stays is not None:
        arrives = tracks.stays[0]
        leaves = np.minimum(tracks.stays[1], last_slot)
    appeared = arrives <= leaves

    def way(device: int, start: int, end: int) -> np.ndarray:
        own = slice(tracks.first[device], tracks.last[device] + 1)
        slots = tracks.slots[own]
        moments = np.concatenate([[start], slots[(start < slots) & (slots < end)], [end]])
        return np.column_stack([np.interp(moments, slots, axis) for axis in corners[own].T])

    now = leaves
    if tracks.wraps:
        now = leaves % layout.period
    places = np.array([way(device, slot, slot)[0] for device, slot in enumerate(now)])
    ways = {
        device: way(device, arrives[device], leaves[device])
        for device in np.flatnonzero(appeared).tolist()
    }
    movers = np.array([device for device, path in ways.items() if np.ptp(path, axis=0).any()], int)
    paths = {device: ways[device] for device in _some_of(movers).tolist()}
    return Trails(places, appeared, appeared & (leaves < last_slot), paths, len(movers))
