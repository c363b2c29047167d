"""From `positions.nearest` and `radius` to the seats of a layout."""

import numpy as np

from todg_jax.world.globe import scale_at
from todg_jax.world.layout import Layout
from todg_jax.world.quadtree import Search, build_quadtree

_GREAT_CIRCLE_ERROR = 1.005
"""Distances over the ground are computed to within this factor."""


def with_seats(layout: Layout, nearest: int, radius: float) -> Layout:
    """Give devices links to only so many nearest servers, and to few outside a radius."""
    servers = np.asarray(layout.servers, np.float64)
    if layout.server_rest is not None:
        servers = servers + layout.server_rest
    extent = np.concatenate([servers, *_places_of_devices(layout)])
    stretch = 1.0
    if layout.curved:
        stretch = _GREAT_CIRCLE_ERROR * float(scale_at(np.abs(extent).max(0)))
    index = build_quadtree(servers, extent, Search(nearest, radius, stretch))
    seats = min(nearest, index.candidates.shape[1])
    if seats == len(servers):
        return layout
    return layout.replace(seats=seats, index=index)


def _places_of_devices(layout: Layout) -> list[np.ndarray]:
    """List some points whose box, with that of the servers, no device ever leaves."""
    points = [layout.devices]
    if layout.tracks is not None:
        points.append(layout.tracks.points)
    if layout.area is not None:
        points.append(np.stack([layout.area.corner, layout.area.corner + layout.area.sides]))
    return [np.asarray(part) for part in points if part is not None]
