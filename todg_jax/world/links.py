"""Link rates, min(xi, c), and the choice among servers. Only the links asked for are drawn.

Links are numbered by the seat of their server, which `seats.py` explains.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from todg_jax._arrays import larger, smaller, with_row
from todg_jax._loops import PLAIN_LOOPS, Loops
from todg_jax._tracing import each
from todg_jax._types import IndexPerDevice, LinkTable, PerDevice, Rates, Weights, Whole
from todg_jax.world.cells import Links
from todg_jax.world.draws import Draws
from todg_jax.world.noise import Noise, Stream
from todg_jax.world.seats import Server, by_server, seat_of, seated, server_in
from todg_jax.world.world import World

T = TypeVar("T")
Weigh = Callable[[Server, PerDevice], PerDevice]
"""From a server, and each device's rate to it (N,), to each device's weight."""

_GROUP = 4
"""One call of the generator gives four words, so this many seats' links share it."""
_DRAW_BITS = np.uint32(0xFFFFFF00)
"""A draw uses only a word's top 24 bits. That leaves the low byte for a seat and two flags."""
_IDLE = np.uint32(4)
_BROKEN = np.uint32(8)


def _noise(draws: Draws) -> Noise:
    return Noise(draws.seed, int(Stream.CAPACITY), draws.slot)


def _words(world: World, draws: Draws, group: Array | int, channel: Array | None) -> list[Array]:
    """Draw the random words of each device's links to a group of seats."""
    if channel is None:
        channel = jnp.arange(world.channels, dtype=jnp.int32)[:, None]
    link = channel * world.extent.devices + jnp.arange(world.devices, dtype=jnp.int32)
    return _noise(draws).words(link, 0, group)


def _rates(world: World, draws: Draws, seat: Array, channel: Array | None, word: Array) -> Array:
    """Return min(xi, c), or 0 where the server is out of reach."""
    shape = world.seats, world.channels, world.devices
    cells = Links(_noise(draws), shape, seat, channel, word, draws.distance)
    rate = world.capacity.sample(draws.states[Stream.CAPACITY], cells) * world.capacity_scale
    if draws.reachable is not None:
        rate = jnp.where(cells.pick(draws.reachable[:, None]), rate, 0)
    if draws.send_limit is not None:
        rate = smaller(rate, draws.send_limit)
    return jnp.broadcast_to(rate, word.shape)


def _fold_seats(
    world: World,
    draws: Draws,
    channel: Array | None,
    fold: Callable[[T, Whole, Array, Array], T],
    value: T,
    loops: Loops,
) -> T:
    """Apply `value = fold(value, seat, rates, words)` to each seat in turn.

    The rates are (N,) over each device's own channel, or (L, N) if `channel` is None. So the links
    are never all in memory, and `fold` fuses with the generator.
    """

    def fold_seats(group: Whole | int, value: T, size: int) -> T:
        for place, word in enumerate(_words(world, draws, group, channel)[:size]):
            seat = jnp.int32(group * _GROUP + place)
            value = fold(value, seat, _rates(world, draws, seat, channel, word), word)
        return value

    def fold_group(group: Whole | int, value: T, size: int = _GROUP) -> T:
        if channel is not None:
            return fold_seats(group, value, size)
        # Over all channels this is the hottest loop of a slot.
        return loops.in_vectors(lambda: fold_seats(group, value, size), world.devices)  # type: ignore[return-value, arg-type]

    groups, rest = divmod(world.seats, _GROUP)
    if groups:
        value = loops.repeat(groups, fold_group, value)
    if rest:
        value = fold_group(groups, value, rest)
    return value


def _tabled(world: World, draws: Draws, value: Weigh, loops: Loops) -> LinkTable:
    """Return a function of each link's server and rate."""

    def enter(table: Array, seat: Whole, rates: Array, word: Array) -> Array:
        server = server_in(draws.near, seat)
        return with_row(table, seat, each(lambda rate: value(server, rate), rates))

    blank = jnp.zeros((world.seats, world.channels, world.devices))
    return _fold_seats(world, draws, None, enter, blank, loops)


def rates_by_seat(world: World, draws: Draws) -> LinkTable:
    """Return the rate of every link that is drawn."""
    return _tabled(world, draws, lambda _, rate: rate, PLAIN_LOOPS)


def all_rates(world: World, draws: Draws) -> Rates:
    """Return each device's rate over every channel to every server, (N, L, M)."""
    return by_server(draws.near, rates_by_seat(world, draws), world.servers).T


def all_weights(world: World, draws: Draws, weigh: Weigh, loops: Loops) -> LinkTable:
    """Return the weight of every link that is drawn, or 0 where it is not above that."""
    return _tabled(world, draws, lambda server, rate: larger(0, weigh(server, rate)), loops)


def rates_to(
    world: World, draws: Draws, server: IndexPerDevice, channel: IndexPerDevice
) -> PerDevice:
    """Return each device's rate to one server, over one channel."""
    seat, has_seat = seat_of(draws.near, server)
    words = _words(world, draws, seat // _GROUP, channel)
    word = lax.select_n(seat % _GROUP, *words)
    return jnp.where(has_seat, _rates(world, draws, seat, channel, word), 0)


def best_weights(world: World, draws: Draws, weigh: Weigh, loops: Loops) -> Weights:
    """Return the weight of each device's best server over each channel, (L, N), or 0.

    A channel that padding has added has -1.
    """

    def improve(best: Array, seat: Array, rates: Array, word: Array) -> Array:
        server = server_in(draws.near, seat)
        return larger(best, each(lambda rate: weigh(server, rate), rates))

    def weights() -> Weights:
        # Only a loop over groups of seats needs a whole table to start from.
        start = jnp.zeros(())
        if world.seats >= _GROUP:
            start = jnp.zeros((world.channels, world.devices))
        return _fold_seats(world, draws, None, improve, start, loops)

    if not world.extent.is_padded:
        return weights()
    present = jnp.arange(world.channels)[:, None] < world.extent.channels
    return jnp.where(present, loops.stored(weights), -1)


class _Best(NamedTuple):
    """Each device's best server so far.

    XLA runs the generator again for each array that it stores. So the seat's place in its group
    rides in the low byte of its random word, from which its rate can be had again.
    """

    weight: PerDevice
    group: IndexPerDevice
    tag: Array
    """The link's random word, with the seat's place in its group, `_IDLE` and `_BROKEN`."""


def best_links(
    world: World, draws: Draws, weigh: Weigh, channel: IndexPerDevice, loops: Loops
) -> tuple[IndexPerDevice, PerDevice]:
    """Return each device's best server over its channel, and its rate there.

    The lowest seat wins a tie. With no channel, or no weight above 0, they are -1 and 0. A NaN
    weight gives a NaN rate.
    """
    held = jnp.maximum(channel, 0)

    def improve(best: _Best, seat: Array, rate: Array, word: Array) -> _Best:
        weight = weigh(server_in(draws.near, seat), rate)
        better = (weight > best.weight) & (channel >= 0)
        tag = (word & _DRAW_BITS) | jnp.uint32(seat % _GROUP)
        broken = (best.tag & _BROKEN) | jnp.where(jnp.isnan(weight), _BROKEN, 0)
        return _Best(
            weight=larger(best.weight, weight),
            group=jnp.where(better, seat // _GROUP, best.group),
            tag=jnp.where(better, tag, best.tag) | broken,
        )

    def search() -> _Best:
        start = _Best(jnp.zeros(len(held)), jnp.zeros_like(held), jnp.full(len(held), _IDLE))
        return _fold_seats(world, draws, held, improve, start, loops)

    def tags_of_one_group() -> Array:
        return loops.in_lanes(loops.in_vectors(lambda: search().tag, world.devices))

    if world.seats > _GROUP:
        group, tag = loops.stored(lambda: search()[1:])
    else:
        group = jnp.zeros((), jnp.int32)
        tag = loops.stored(tags_of_one_group)[: world.devices]
    seat = (tag & (_GROUP - 1)).astype(jnp.int32) + group * _GROUP
    idle = tag & _IDLE > 0
    rate = jnp.where(idle, 0, _rates(world, draws, seat, held, tag))
    server = seated(draws.near, jnp.where(idle, -1, seat))
    return server, jnp.where(tag & _BROKEN > 0, jnp.nan, rate)
