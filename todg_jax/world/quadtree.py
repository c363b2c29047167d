"""An index of the map, which gives a few servers among which a point's nearest must be.

The map is a square that is cut into quarters, and each quarter again, until each piece has few
servers that can matter anywhere in it. So a device measures its distance to those, and not to all.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from todg_jax._arrays import entries
from todg_jax._node import Node
from todg_jax._types import Numbers, Table

_DEEPEST = 20
"""A float32 tells the pieces of so many cuts apart."""
_MOST_ENTRIES = 2**24
"""The index stops growing at so many candidates in all. It is then slower to use, and as right."""
_SPARE_SHARE = 0.25
_SPARE_SERVERS = 4
"""A piece may have this share more candidates than it has links, and so many more again. On a
square grid, four servers can be equally far away."""
_FINEST = 1 / 32
"""Cutting a piece that is this share of its search radius would rule out hardly any servers."""
_ROUNDING = 2.0**-20
"""The share of the map's side by which float32 can misplace a point."""
_QUARTERS = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])


class Search(NamedTuple):
    """Which servers a point has links to."""

    nearest: int
    radius: float
    stretch: float = 1.0
    """The most metres of the map to a metre of the ground."""


class Quadtree(Node):
    """Pieces of a square map, each with its candidate servers. Piece 0 is the whole map."""

    depth: int
    corner: Table
    side: Numbers
    quarters: Table
    """The four quarters of each piece, end to end. A piece that is not cut is its own quarters."""
    candidates: Table
    """The servers of each piece, (pieces, Q)."""

    def candidates_at(self, points: Table) -> Array:
        """Return distinct servers for each of N points, (Q, N), among which are all it needs."""
        cells = 1 << self.depth
        scaled = (points - self.corner) * (cells / self.side)
        north, east = jnp.clip(scaled, 0, cells - 1).astype(jnp.int32).T

        def descend(level: Array, piece: Array) -> Array:
            bit = self.depth - 1 - level
            quarter = 2 * ((north >> bit) & 1) + ((east >> bit) & 1)
            return entries(jnp.asarray(self.quarters), 4 * piece + quarter)

        piece = lax.fori_loop(jnp.int32(0), self.depth, descend, jnp.zeros_like(north))
        width = self.candidates.shape[1]
        column = jnp.arange(width, dtype=jnp.int32)[:, None]
        return entries(jnp.ravel(self.candidates), piece * width + column)


def build_quadtree(servers: np.ndarray, extent: np.ndarray, search: Search) -> Quadtree:
    """Index some servers for all the points in the box around `extent`."""
    from scipy.spatial import KDTree

    tree = KDTree(servers)
    corner = extent.min(0)
    side = max(float(np.ptp(extent, axis=0).max()), 1.0)
    levels = [corner[None] + side / 2]
    quarters = []
    pieces = 1
    width = 1
    while len(levels[-1]):
        middles = levels[-1]
        size = side / 2 ** (len(levels) - 1)
        counts, is_cut = _examine(tree, middles, size / math.sqrt(2) + _ROUNDING * side, search)
        too_large = (pieces + 4 * is_cut.sum()) * counts.max() > _MOST_ENTRIES
        if too_large or len(levels) > _DEEPEST:
            is_cut[:] = False
        width = counts[~is_cut].max(initial=width)

        level = np.repeat(np.arange(pieces - len(middles), pieces)[:, None], 4, axis=1)
        level[is_cut] = pieces + np.arange(4 * is_cut.sum()).reshape(-1, 4)
        quarters.append(level)
        levels.append((middles[is_cut, None] + _QUARTERS * size / 4).reshape(-1, 2))
        pieces += len(levels[-1])

    candidates = tree.query(np.concatenate(levels), np.arange(1, width + 1))[1]
    # In order of their numbers, so that the lower one wins a tie of distances.
    candidates = np.sort(candidates, axis=1)
    return Quadtree(
        depth=len(quarters) - 1,
        corner=corner,
        side=side,
        quarters=np.concatenate(quarters).ravel().astype(np.int32),
        candidates=candidates.astype(np.int32),
    )


def _examine(
    tree: Any, middles: np.ndarray, spread: float, search: Search
) -> tuple[np.ndarray, np.ndarray]:
    """Count the candidates of some pieces, and tell which to cut.

    No point of a piece is farther than `spread` from its middle.
    """
    farthest = np.full(len(middles), search.radius)
    if search.nearest < tree.n:
        last_nearest = tree.query(middles, [search.nearest])[0][:, 0]
        farthest = np.minimum(farthest, last_nearest + spread)
    outer = search.stretch * farthest + spread
    candidates = tree.query_ball_point(middles, outer, return_length=True)
    inner = max(search.radius - spread, 0)
    links = np.minimum(tree.query_ball_point(middles, inner, return_length=True), search.nearest)
    has_spares = candidates > (1 + _SPARE_SHARE) * links + _SPARE_SERVERS
    return candidates, has_spares & (spread > _FINEST * outer)
