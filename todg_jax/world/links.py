"""Link rates, min(xi, c), and the choice among servers. Only the links asked for are drawn."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from todg_jax._arrays import larger, smaller, with_row
from todg_jax._loops import Loops
from todg_jax._types import IndexPerDevice, PerDevice, Rates, Weights, Whole
from todg_jax.world.cells import Links
from todg_jax.world.draws import Draws
from todg_jax.world.noise import Noise, Stream
from todg_jax.world.world import World

T = TypeVar("T")
Weigh = Callable[[Whole, PerDevice], PerDevice]
"""From a server, and each device's rate to it (N,), to each device's weight."""

_GROUP = 4
"""Servers whose links share one call of the generator."""
# A draw uses a word's top 24 bits. The low byte says whose word it is, or holds these flags.
_DRAW_BITS, _IDLE, _BROKEN = np.uint32(0xFFFFFF00), np.uint32(4), np.uint32(8)


def _noise(draws: Draws) -> Noise:
    return Noise(draws.seed, int(Stream.CAPACITY), draws.slot)


def _words(world: World, draws: Draws, group: Whole | int, channel: Array | None) -> list[Array]:
    """The random words of each device's links to a group of servers."""
    if channel is None:
        channel = jnp.arange(world.channels, dtype=jnp.int32)[:, None]
    link = channel * world.extent.devices + jnp.arange(world.devices, dtype=jnp.int32)
    return _noise(draws).words(link, 0, group)


def _rates(world: World, draws: Draws, server: Array, channel: Array | None, word: Array) -> Array:
    """min(xi, c), and 0 where the server is out of reach."""
    shape = world.servers, world.channels, world.devices
    cells = Links(_noise(draws), shape, server, channel, word, draws.distance)
    rate = world.capacity.sample(draws.states[Stream.CAPACITY], cells) * world.capacity_scale
    if draws.reachable is not None:
        rate = jnp.where(cells.pick(draws.reachable[:, None]), rate, 0)
    if draws.send_limit is not None:
        rate = smaller(rate, draws.send_limit)
    return jnp.broadcast_to(rate, word.shape)


def _fold_servers(
    world: World,
    draws: Draws,
    channel: Array | None,
    fold: Callable[[T, Whole, Array, Array], T],
    value: T,
    loops: Loops,
) -> T:
    """Apply `value = fold(value, server, rates, words)` to each server in turn.

    The rates are (N,) over each device's own channel, or (L, N) if `channel` is None. So the links
    are never all in memory, and `fold` fuses with the generator.
    """

    def fold_servers(group: Whole | int, value: T, size: int) -> T:
        for place, word in enumerate(_words(world, draws, group, channel)[:size]):
            server = jnp.int32(group * _GROUP + place)
            value = fold(value, server, _rates(world, draws, server, channel, word), word)
        return value

    def fold_group(group: Whole | int, value: T, size: int = _GROUP) -> T:
        if channel is not None:
            return fold_servers(group, value, size)
        return loops.in_vectors(lambda: fold_servers(group, value, size), world.devices)  # type: ignore[return-value, arg-type]

    groups, rest = divmod(world.servers, _GROUP)
    value = loops.repeat(groups, fold_group, value) if groups else value
    return fold_group(groups, value, rest) if rest else value


def all_rates(world: World, draws: Draws) -> Rates:
    """Every link's rate, (N, L, M)."""
    rates = jnp.zeros((world.servers, world.channels, world.devices))
    return _fold_servers(
        world,
        draws,
        None,
        lambda table, server, rate, _: with_row(table, server, rate),
        rates,
        Loops(),
    ).T


def rates_to(
    world: World, draws: Draws, server: IndexPerDevice, channel: IndexPerDevice
) -> PerDevice:
    """Return each device's rate to one server, over one channel."""
    words = _words(world, draws, server // _GROUP, channel)
    word = lax.select_n(server % _GROUP, *words)
    return _rates(world, draws, server, channel, word)


def best_weights(world: World, draws: Draws, weigh: Weigh, loops: Loops) -> Weights:
    """w (L, N): the weight of each device's best server over each channel, or 0.

    A channel that padding has added has -1.
    """

    def improve(best: Array, server: Array, rates: Array, _: Array) -> Array:
        return larger(best, jax.vmap(weigh, (None, 0))(server, rates))

    def weights() -> Weights:
        # Only a loop over groups of servers needs a whole table to start from.
        zeros = jnp.zeros((world.channels, world.devices) if world.servers >= _GROUP else ())
        return _fold_servers(world, draws, None, improve, zeros, loops)

    if not world.extent.is_padded:
        return weights()
    present = jnp.arange(world.channels)[:, None] < world.extent.channels
    return jnp.where(present, loops.stored(weights), -1)


def best_links(
    world: World, draws: Draws, weigh: Weigh, channel: IndexPerDevice, loops: Loops
) -> tuple[IndexPerDevice, PerDevice]:
    """Each device's best server over its channel, lowest index on ties, and its rate there.

    With no channel or no weight above 0 they are -1 and 0. A NaN weight gives a NaN rate.
    XLA runs the generator again for each output, so the winner's index rides in its random word.
    """
    held = jnp.maximum(channel, 0)

    def improve(
        best: tuple[Array, Array, Array], server: Array, rate: Array, word: Array
    ) -> tuple[Array, Array, Array]:
        (top, group, tag), weight = best, weigh(server, rate)
        better, own = (
            (weight > top) & (channel >= 0),
            (word & _DRAW_BITS) | jnp.uint32(server % _GROUP),
        )
        broken = (tag & _BROKEN) | jnp.where(jnp.isnan(weight), _BROKEN, 0)
        return (
            larger(top, weight),
            jnp.where(better, server // _GROUP, group),
            jnp.where(better, own, tag) | broken,
        )

    def search() -> tuple[Array, Array, Array]:
        start = jnp.zeros(len(held)), jnp.zeros_like(held), jnp.full(len(held), _IDLE)
        return _fold_servers(world, draws, held, improve, start, loops)

    def tags_of_one_group() -> Array:
        return loops.in_lanes(loops.in_vectors(lambda: search()[2], world.devices))

    if world.servers > _GROUP:
        group, tag = loops.stored(lambda: search()[1:])
    else:
        group = jnp.zeros((), jnp.int32)
        tag = loops.stored(tags_of_one_group)
    tag = tag[: world.devices]
    server = (tag & (_GROUP - 1)).astype(jnp.int32) + group * _GROUP
    idle, rate = tag & _IDLE > 0, _rates(world, draws, server, held, tag)
    return jnp.where(idle, -1, server), jnp.where(
        tag & _BROKEN > 0, jnp.nan, jnp.where(idle, 0, rate)
    )
