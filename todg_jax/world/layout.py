"""Where servers and devices are."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from todg_jax._node import Node
from todg_jax._types import Numbers, Table
from todg_jax.world.noise import Noise, Stream

_EARTH_RADIUS = 6_371_000.0


def to_metres(degrees: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """(north, east) of `origin` on a flat map, which is accurate over a city or a region."""
    offset = np.radians((degrees - origin + 180) % 360 - 180)
    return _EARTH_RADIUS * offset * [1, np.cos(np.radians(origin[0]))]


class Tracks(Node):
    """The corners of the devices' recorded paths, laid end to end. Each path starts in slot 0."""

    slots: Table
    """When each corner is reached. Whole numbers stay exact where a float32 would not."""
    points: Table
    first: Table
    """The index of each device's first corner, (N,)."""
    last: Table
    longest: int
    """The most corners in one path."""
    wraps: bool
    """Whether the paths start again after the layout's period, or else stay at their ends."""

    def at(self, slot: Array) -> Array:
        """Each device's position, (N, 2), on the straight line between two corners."""
        slots, points = jnp.asarray(self.slots), jnp.asarray(self.points)

        def bisect(bit: Array, corner: Array) -> Array:
            trial = jnp.minimum(corner + (1 << (bits - 1 - bit)), self.last).astype(corner.dtype)
            return jnp.where(slots[trial] <= slot, trial, corner)

        bits = self.longest.bit_length()
        corner = lax.fori_loop(0, bits, bisect, jnp.asarray(self.first))
        ahead = jnp.minimum(corner + 1, self.last)
        share = (slot - slots[corner]) / jnp.maximum(slots[ahead] - slots[corner], 1)
        return points[corner] + share[:, None] * (points[ahead] - points[corner])


class Layout(Node):
    """Positions in metres. A device with a speed goes straight, and bounces off the edges."""

    servers: Table
    devices: Table
    radius: Numbers
    speed: Numbers | None
    """Metres per slot, or None when no device roams."""
    tracks: Tracks | None = None
    period: int = 0
    """The slots after which the tracks have ended or repeat, or 0 without tracks."""

    @property
    def moves(self) -> bool:
        """Tell whether any device may move."""
        return self.speed is not None or self.tracks is not None

    def positions(self, seed: Array, slot: Array) -> Table:
        """Where each device is, (N, 2)."""
        if self.tracks is not None:
            return self.tracks.at(slot % self.period if self.tracks.wraps else slot)
        if self.speed is None:
            return self.devices
        everyone = jnp.concatenate([self.servers, self.devices])
        corner = everyone.min(0)
        extent = jnp.maximum(everyone.max(0) - corner, 1)
        heading = 2 * jnp.pi * Noise(seed, Stream.MOTION, 0 * slot).uniform((len(self.devices),))
        velocity = (self.speed * jnp.stack([jnp.cos(heading), jnp.sin(heading)])).T
        unfolded = (self.devices - corner + velocity * slot) % (2 * extent)
        return corner + extent - jnp.abs(unfolded - extent)

    def distance(self, seed: Array, slot: Array) -> Array:
        """Metres from each server to each device, (M, N)."""
        north, east = self.positions(seed, slot).T
        return jnp.sqrt((self.servers[:, :1] - north) ** 2 + (self.servers[:, 1:] - east) ** 2)
