"""The area of a scenario's `positions`, and a grid of servers over it."""

import numpy as np

from todg_jax._checks import amount, is_traced
from todg_jax.specs.section import Section


def read_sides(places: Section) -> np.ndarray:
    """Read the key `area` as the metres to the north and to the east. One number is a square."""
    sides = amount("positions.area", places.required("area"))
    is_pair = not is_traced(sides) and np.shape(sides) in ((), (2,))
    places.require(is_pair, "area must be [width, height] in metres, as plain numbers")
    places.require(np.any(sides), "area must have a side above 0")
    return np.broadcast_to(sides, 2)[::-1].copy()


def corner_around(points: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Return the south-west corner of an area that has the points in its middle."""
    return (points.min(0) + points.max(0) - sides) / 2


def grid(count: int, sides: np.ndarray) -> np.ndarray:
    """Cut an area into `count` equal cells in rows, and return their middles from the south-west.

    Rows differ by at most one cell, and a fuller row is higher. Of all numbers of rows, the one
    with the shortest diagonal of a cell is taken, since it covers the area with the least radius.
    """
    height, width = sides
    options = np.arange(1, count + 1)
    fewest = count // options
    most = -(-count // options)
    diagonals = [np.hypot(width / cells, height * cells / count) for cells in (fewest, most)]
    rows = options[np.maximum(*diagonals).argmin()]

    row = np.arange(count) * rows // count
    in_row = np.bincount(row)[row]
    below = np.searchsorted(row, row)
    north = height * (below + in_row / 2) / count
    east = width * (np.arange(count) - below + 0.5) / in_row
    return np.column_stack([north, east])
