"""Random waypoint: a device goes straight to a random point of an area, and then to the next.

A walk from a uniform start drifts to the middle of the area for a long time. So it starts in its
steady state instead (Navidi and Camp, IEEE Transactions on Mobile Computing, 2004).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from todg_jax._checks import is_traced
from todg_jax._node import Node
from todg_jax._types import Numbers, Table
from todg_jax.world.noise import Noise, Stream, to_unit

# Each use of the stream of motion has a group of its own. Group 0 holds the headings of devices
# that bounce.
_PLACES = 1
_FIRST_LEGS = 2
_FIRST_SHARES = 3
_WAYPOINTS = 4

_MOST_DIAGONALS = 32
"""A device that crosses the area so often in one slot has forgotten where it was. A longer way
would change nothing but the time that it takes to follow."""
_FEWEST_TURNS = 2
"""A slot has room for so many turns, or a power of two above. So most speeds share one program."""
_RARE = 1e-9
"""The greatest chance that a device needs more turns in a slot than there is room for. It then
overshoots a waypoint in that slot, and is back on its route and on time in the next."""


class Area(Node):
    """A rectangle on the map, and the number of devices in it."""

    corner: Table
    """The south-west corner, as (north, east)."""
    sides: Table
    devices: int

    @property
    def diagonal(self) -> Array:
        return _length(jnp.asarray(self.sides))

    def words(self, seed: Array, address: Array | int, group: int, draw: Array | int = 0) -> list:
        """Draw four random words for each device, at an address that may be its own."""
        device = jnp.arange(self.devices, dtype=jnp.uint32)
        return Noise(seed, int(Stream.MOTION), jnp.asarray(address)).words(device, draw, group)

    def points(self, words: list[Array]) -> Array:
        """Turn two words for each device into a uniform point, (N, 2)."""
        shares = jnp.stack([to_unit(word) for word in words[:2]], axis=1)
        return shares * self.sides + self.corner

    def scatter(self, seed: Array) -> Array:
        """Place each device uniformly, (N, 2). The places depend on the seed alone."""
        return self.points(self.words(seed, 0, _PLACES))


class PacedArea(Area):
    """An area whose devices' speeds are known, so that the work of a slot is fixed."""

    turns: int
    """The turns that a device can take in one slot."""


def paced(area: Area, speed: Numbers) -> Area:
    """Fix the turns of a slot, which spares a GPU a loop of unknown length.

    Traced numbers are not known yet, so with those a slot turns until every device is done.
    """
    if is_traced((area, speed)):
        return area
    short, long = sorted(np.asarray(area.sides).tolist())
    step = min(float(np.max(speed)), _MOST_DIAGONALS * math.hypot(short, long))
    turns = _FEWEST_TURNS
    while step > 0 and _log_chance_of_more(turns, step, short, long) > math.log(_RARE):
        turns *= 2
    return PacedArea(area.corner, area.sides, area.devices, turns)


def _log_chance_of_more(turns: int, step: float, short: float, long: float) -> float:
    """Bound the chance of more than so many turns in one step, in a rectangle with these sides.

    That takes one turn, and then `turns` whole legs that together are shorter than the step.
    """
    # The mean leg is at least a third of the long side.
    first_turn = math.log(3 * step / long)
    # The density of a leg's length x is at most 2 / long, and at most 2 pi x / (short * long).
    short_legs = turns * math.log(2 * step / long) - math.lgamma(turns + 1)
    if short > 0:
        circle = math.log(2 * math.pi * step / short) + math.log(step / long)
        short_legs = min(short_legs, turns * circle - math.lgamma(2 * turns + 1))
    return first_turn + short_legs


class Legs(NamedTuple):
    """The straight leg that each device is on.

    The way gone follows from the slots since the last turn. Adding it up slot by slot would lose
    steps of a millimetre to rounding.
    """

    origin: Array
    target: Array
    length: Array
    number: Array
    """How many turns came before. It addresses the waypoints, so the route is the same at any
    speed and with any length of slot."""
    since: Array
    """The slot in which the device was first on this leg."""
    head_start: Array
    """The metres of the leg that it had gone by then."""

    def gone(self, speed: Numbers, slot: Array) -> Array:
        """Return the metres from the leg's origin in a slot."""
        return self.head_start + speed * (slot - self.since)


def _length(vectors: Array) -> Array:
    return jnp.sqrt(vectors[..., 0] ** 2 + vectors[..., 1] ** 2)


def _pace(area: Area, speed: Numbers) -> Array:
    """Return the metres per slot that are followed. Reverse mode cannot pass a `while_loop`."""
    return lax.stop_gradient(jnp.minimum(speed, _MOST_DIAGONALS * area.diagonal))


def _where(chosen: Array, new: Array, old: Array) -> Array:
    """Take the `new` value or point of each chosen device."""
    return jnp.where(chosen, new.T, old.T).T


def steady_legs(area: Area, seed: Array, slot: Array) -> Legs:
    """Draw the legs as they are at a random moment of a long walk. Each slot gives others."""
    area = lax.stop_gradient(area)

    def propose(search: tuple) -> tuple:
        attempt, settled, origin, target = search
        ends = area.words(seed, slot, _FIRST_LEGS, attempt)
        origin = _where(settled, origin, area.points(ends[:2]))
        target = _where(settled, target, area.points(ends[2:]))
        # A device is met on a leg in proportion to its length. At least a third are accepted.
        chance = to_unit(area.words(seed, slot, _FIRST_SHARES, attempt)[0])
        rejected = chance * area.diagonal > _length(target - origin)
        return attempt + 1, settled | ~rejected, origin, target

    nowhere = jnp.zeros((area.devices, 2))
    search = (jnp.int32(0), jnp.zeros(area.devices, bool), nowhere, nowhere)
    _, _, origin, target = lax.while_loop(lambda search: ~search[1].all(), propose, search)
    length = _length(target - origin)
    share = to_unit(area.words(seed, slot, _FIRST_SHARES)[1])
    turns = jnp.zeros(area.devices, jnp.int32)
    return Legs(origin, target, length, turns, since=turns + slot, head_start=share * length)


def starting_at(legs: Legs, chosen: Array, places: Table) -> Legs:
    """Put the chosen devices at their `places`, on legs that end there."""
    places = lax.stop_gradient(jnp.asarray(places, float))
    return legs._replace(
        origin=_where(chosen, places, legs.origin),
        target=_where(chosen, places, legs.target),
        length=jnp.where(chosen, 0, legs.length),
        head_start=jnp.where(chosen, 0, legs.head_start),
    )


def turn(legs: Legs, area: Area, speed: Numbers, seed: Array, slot: Array) -> Legs:
    """Return the legs of a later slot. A fast device may pass several waypoints on the way."""
    area = lax.stop_gradient(area)
    pace = _pace(area, speed)

    def has_passed(legs: Legs) -> Array:
        return legs.gone(pace, slot) > legs.length

    def turn_once(legs: Legs) -> Legs:
        target = area.points(area.words(seed, legs.number, _WAYPOINTS))
        following = Legs(
            origin=legs.target,
            target=target,
            length=_length(target - legs.target),
            number=legs.number + 1,
            since=jnp.full_like(legs.since, slot),
            head_start=legs.gone(pace, slot) - legs.length,
        )
        passed = has_passed(legs)
        return jax.tree.map(lambda new, old: _where(passed, new, old), following, legs)

    if isinstance(area, PacedArea):
        return lax.fori_loop(0, area.turns, lambda _, legs: turn_once(legs), legs)
    return lax.while_loop(lambda legs: has_passed(legs).any(), turn_once, legs)


def along(legs: Legs, area: Area, speed: Numbers, slot: Array) -> Array:
    """Return where each device is on its leg, (N, 2)."""
    # The second term is 0, and carries the slope: a faster device is further along the same route.
    gone = legs.gone(_pace(area, speed), slot) + (speed - lax.stop_gradient(speed)) * slot
    share = gone / jnp.where(legs.length > 0, legs.length, 1)
    return legs.origin + share[:, None] * (legs.target - legs.origin)
