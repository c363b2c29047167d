"""Where servers and devices are. A point is (north, east), in metres on a flat map."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from todg_jax._node import Node, static
from todg_jax._types import Numbers, Table
from todg_jax.world import waypoints
from todg_jax.world.globe import great_circle
from todg_jax.world.noise import Noise, Stream
from todg_jax.world.quadtree import Quadtree
from todg_jax.world.waypoints import Area, Legs


class Points(NamedTuple):
    """Some points, (..., 2). A point is its `base` plus its `rest`.

    A float32 is only good to 10 cm at 1,000 km from the origin. So on a wide map a point has two
    parts, and the way between two points is taken part by part, which loses nothing.
    """

    base: Table
    rest: Table | None = None

    @property
    def on_map(self) -> Table:
        """The points as one array."""
        if self.rest is None:
            return self.base
        return self.base + self.rest

    def take(self, index: object) -> "Points":
        """Index the points as an array is indexed."""
        base = jnp.asarray(self.base)[index]
        if self.rest is None:
            return Points(base)
        return Points(base, jnp.asarray(self.rest)[index])

    def minus(self, other: "Points", axis: int | slice = slice(None)) -> Table:
        """Return the way from `other` to these points, along one axis or both."""
        way = self.base[..., axis] - other.base[..., axis]
        if self.rest is not None:
            way = way + self.rest[..., axis]
        if other.rest is not None:
            way = way - other.rest[..., axis]
        return way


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
    rest: Table | None = None
    """On a wide map, the second part of the `points`."""
    stays: Table | None = None
    """The first and the last slot in which each device is present, (2, N), if devices leave."""

    def at(self, slot: Array) -> Points:
        """Return each device's position, on the straight line between two corners."""
        slots = jnp.asarray(self.slots)
        bits = self.longest.bit_length()

        def bisect(bit: Array, corner: Array) -> Array:
            stride = 1 << (bits - 1 - bit)
            trial = jnp.minimum(corner + stride, self.last).astype(corner.dtype)
            return jnp.where(slots[trial] <= slot, trial, corner)

        behind = lax.fori_loop(0, bits, bisect, jnp.asarray(self.first))
        ahead = jnp.minimum(behind + 1, self.last)
        share = (slot - slots[behind]) / jnp.maximum(slots[ahead] - slots[behind], 1)
        corners = Points(self.points, self.rest)
        start = corners.take(behind)
        way = share[:, None] * corners.take(ahead).minus(start)
        if start.rest is None:
            return Points(start.base + way)
        return Points(start.base, start.rest + way)


class Layout(Node):
    """Servers that stand still, and devices that stand, roam or follow tracks."""

    servers: Table
    devices: Table | None
    """Where the devices start, or None if each seed places them anew in the `area`."""
    radius: Numbers
    speed: Numbers | None
    """Metres per slot, or None when no device roams."""
    tracks: Tracks | None = None
    period: int = 0
    """The slots after which the tracks have ended or repeat, or 0 without tracks."""
    area: Area | None = None
    """Where devices are placed and roam. Without it they bounce in the box around all positions."""
    waypoint: bool = False
    """Whether devices roam by random waypoint, or else go straight and bounce off the edges."""
    server_rest: Table | None = None
    """On a wide map, the second part of the points of the `servers`."""
    device_rest: Table | None = None
    curved: bool = False
    """Whether the map shows so much of the Earth that its scale varies."""
    seats: int | None = static(default=None)
    """How many of its nearest servers each device has links to, or None for all."""
    index: Quadtree | None = None
    """It finds those servers."""

    @property
    def moves(self) -> bool:
        """Tell whether any device may move."""
        return self.speed is not None or self.tracks is not None

    @property
    def is_random(self) -> bool:
        """Tell whether the positions depend on the seed."""
        return self.speed is not None or self.devices is None

    def paced(self) -> "Layout":
        """Return the same layout with a fixed amount of work in a slot, if its speeds are known."""
        if not self.waypoint:
            return self
        assert self.area is not None and self.speed is not None
        return self.replace(area=waypoints.paced(self.area, self.speed))

    def first_legs(self, seed: Array, slot: Array) -> Legs | None:
        """Draw the state of a random waypoint in a slot, without the slots before it."""
        if not self.waypoint:
            return None
        assert self.area is not None and self.speed is not None
        legs = waypoints.steady_legs(self.area, seed, slot)
        stays_put = jnp.broadcast_to(self.speed == 0, self.area.devices)
        if self.devices is not None:
            # Devices from a file set out from their places, and only later forget them.
            stays_put |= slot == 0
        legs = waypoints.starting_at(legs, stays_put, self._starts(seed))
        return self.next_legs(legs, seed, slot)

    def next_legs(self, legs: Legs, seed: Array, slot: Array) -> Legs:
        """Follow a random waypoint up to a later slot."""
        assert self.area is not None and self.speed is not None
        return waypoints.turn(legs, self.area, self.speed, seed, slot)

    def locate(self, seed: Array, slot: Array, legs: Legs | None = None) -> Points:
        """Return where each device is, (N, 2). A random waypoint needs its `legs` of this slot."""
        if self.tracks is not None:
            if self.tracks.wraps:
                slot = slot % self.period
            return self.tracks.at(slot)
        starts = Points(self._starts(seed), self.device_rest)
        if self.speed is None:
            return starts
        if self.waypoint:
            assert self.area is not None and legs is not None
            roamed = waypoints.along(legs, self.area, self.speed, slot)
        else:
            roamed = self._bounced(starts.base, seed, slot)
        if starts.rest is None:
            return Points(roamed)
        stays_put = jnp.reshape(self.speed == 0, (-1, 1))
        return Points(jnp.where(stays_put, starts.base, roamed), starts.rest)

    def positions(self, seed: Array, slot: Array) -> Table:
        """Return where each device is in a slot, (N, 2), without the slots before it.

        A random waypoint depends on its past, so after slot 0 this is a fresh draw of its steady
        state. The positions along one run are in its `Draws`.
        """
        return self.locate(seed, slot, self.first_legs(seed, slot)).on_map

    def present(self, slot: Array) -> Array | None:
        """Tell which devices are there in a slot, (N,). None means that all always are."""
        if self.tracks is None or self.tracks.stays is None:
            return None
        first, last = self.tracks.stays
        return (first <= slot) & (slot <= last)

    def distance(self, devices: Points, server: Table | None = None) -> Array:
        """Return the metres from each server to each device, (M, N).

        With the indices of some servers for each device, (..., N), return the metres to those.
        """
        index: object = server
        if server is None:
            index = np.s_[:, None]
        servers = Points(self.servers, self.server_rest).take(index)
        on_map = jnp.sqrt(servers.minus(devices, 0) ** 2 + servers.minus(devices, 1) ** 2)
        if self.curved:
            return great_circle(on_map, servers.base, devices.on_map)
        return on_map

    def _starts(self, seed: Array) -> Table:
        if self.devices is not None:
            return self.devices
        assert self.area is not None
        return self.area.scatter(seed)

    def _bounced(self, starts: Table, seed: Array, slot: Array) -> Array:
        """Return where devices are that go straight on a random heading and bounce."""
        assert self.speed is not None
        if self.area is None:
            everyone = jnp.concatenate([self.servers, starts])
            corner = everyone.min(0)
            sides = everyone.max(0) - corner
        else:
            corner = jnp.asarray(self.area.corner)
            sides = jnp.asarray(self.area.sides)
        # Positions on one line still get a box, of a metre.
        sides = jnp.maximum(sides, 1)
        heading = 2 * jnp.pi * Noise(seed, Stream.MOTION, 0 * slot).uniform((len(starts),))
        velocity = (self.speed * jnp.stack([jnp.cos(heading), jnp.sin(heading)])).T
        # To bounce is to go straight on through mirror images of the box.
        unfolded = (starts - corner + velocity * slot) % (2 * sides)
        return corner + sides - jnp.abs(unfolded - sides)
