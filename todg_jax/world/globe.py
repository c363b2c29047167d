"""A flat map of the Earth from which great-circle distances can be read anywhere.

The map is stereographic. It is true to scale around its centre and grows outwards, but alike in
all directions. So one factor for each of two points turns their distance on the map into the
chord between them, exactly. The poles and the date line are places like any other.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from todg_jax._types import Table

_EARTH_DIAMETER = 2 * 6_371_000.0
_WIDEST_ANGLE = np.pi - 1e-9
"""The point opposite the centre would lie at infinity, so it is moved by 6 mm."""


def _directions(degrees: np.ndarray) -> np.ndarray:
    """Turn rows of (latitude, longitude) into unit vectors from the middle of the Earth."""
    latitude, longitude = np.radians(degrees).T
    ring = np.cos(latitude)
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], -1)


def centre_of(degrees: np.ndarray) -> np.ndarray:
    """Return the (latitude, longitude) in the middle of some places."""
    directions = _directions(degrees)
    mean = directions.mean(0)
    # Around the whole globe the mean may lie opposite a place, and an axis then serves better.
    options = np.vstack([mean / max(np.linalg.norm(mean), 1e-300), np.eye(3), -np.eye(3)])
    x, y, z = options[(directions @ options.T).min(0).argmax()]
    return np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])


def to_map(degrees: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return the (north, east) of places, in metres on the map around `centre`."""
    latitude, longitude = centre
    axes = _directions(np.array([[latitude + 90, longitude], [0, longitude + 90], centre]))
    north, east, up = axes @ _directions(degrees).T
    angle = np.minimum(np.arctan2(np.hypot(north, east), up), _WIDEST_ANGLE)
    bearing = np.arctan2(east, north)
    reach = _EARTH_DIAMETER * np.tan(angle / 2)
    return np.column_stack([reach * np.cos(bearing), reach * np.sin(bearing)])


def scale_at(points: Table) -> Table:
    """Return the metres of the map to a metre of the ground at each point, 1 at the centre."""
    scaled = points / _EARTH_DIAMETER
    return 1 + scaled[..., 0] ** 2 + scaled[..., 1] ** 2


def great_circle(on_map: Array, one_end: Table, other_end: Table) -> Array:
    """Turn the metres between points of the map into metres over the ground, within 0.25%."""
    chord = on_map * lax.rsqrt(scale_at(one_end)) * lax.rsqrt(scale_at(other_end))
    # The CPU kernel has no arcsine. But with an angle a between the two ends, chord / arc is the
    # mean of the cosine from 0 to a / 2, which Simpson's rule gives from square roots alone.
    half_cosine = jnp.sqrt(jnp.maximum(1 - (chord / _EARTH_DIAMETER) ** 2, 1e-12))
    quarter_cosine = jnp.sqrt((1 + half_cosine) / 2)
    return chord * 6 / (1 + 4 * quarter_cosine + half_cosine)
