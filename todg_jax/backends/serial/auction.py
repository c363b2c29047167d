"""The auction of `matching.auction`, one bid at a time, which is the least work for a CPU.

A bid is a few operations on whole vectors, with no branch and no scatter, so that the auction fits
inside the single kernel.
"""

import jax.numpy as jnp
from jax import Array, lax

from todg_jax._arrays import round_up, row, with_row
from todg_jax._loops import PLAIN_LOOPS, Loops
from todg_jax._types import Flag, Weights, Whole
from todg_jax.backends.serial.kernel import bits, largest
from todg_jax.backends.serial.vectors import WIDE_LANES, in_whole_vectors
from todg_jax.matching.auction import (
    RESERVE,
    TOLERANCE,
    Market,
    close_market,
    open_market,
    parallel_auction,
)
from todg_jax.matching.result import Matching

PACKED_SIDE = 4096
"""Up to this many items, an index fits in a float32's low bits without blurring the tolerance."""
_LEAST_BITS = 8
"""Smaller networks give up as many bits, so that padding changes none of their bids."""


def _bid(weights: Array, bidder: Whole, market: Market) -> tuple[Whole, Market]:
    """Let one bidder bid for its best item. Return who is outbid, or -1, and the new market."""
    items = len(market.price)
    index_mask = (1 << max((items - 1).bit_length(), _LEAST_BITS)) - 1
    weight = row(weights, bidder)
    # With the index in the low bits, one max finds both the best value and its place.
    value = bits(weight - market.price)
    key = (value & ~index_mask) | jnp.arange(items, dtype=value.dtype)
    first = largest(key)
    second = largest(jnp.where(key == first, 0, key))
    buys = first > index_mask
    choice = (first & index_mask).astype(jnp.int32)
    # The second value is rounded up, so that the profit still covers every other item.
    gain = jnp.where(second > index_mask, second | index_mask, 0)
    gain = lax.bitcast_convert_type(gain, market.price.dtype)
    rival = row(market.owner, choice)
    return jnp.where(buys, rival, -1), Market(
        price=jnp.where((key == first) & buys, weight * (1 + TOLERANCE) - gain, market.price),
        profit=with_row(market.profit, bidder, gain),
        owner=with_row(market.owner, choice, jnp.where(buys, bidder, rival)),
        item=with_row(market.item, bidder, jnp.where(buys, choice, -1)),
        budget=market.budget - 1,
    )


def _bid_in_turn(weights: Array, waiting: Array, market: Market) -> Market:
    """Let the waiting bidders join one by one. Whoever is outbid bids before the next joins."""
    bidders = len(waiting)
    # Bidders are counted from the end, so that a max finds the first one that waits.
    places = jnp.where(waiting, bidders - jnp.arange(bidders, dtype=jnp.int32), 0)
    places = in_whole_vectors(places)

    def next_waiting(bidder: Whole | int) -> Whole:
        return bidders - largest(jnp.where(places < bidders - bidder, places, 0))

    def unfinished(carry: tuple[Whole, Whole, Market]) -> Flag:
        bidder, _, market = carry
        return (bidder < bidders) & (market.budget > 0)

    # The loop is flat, because a loop for each newcomer would end on a mispredicted branch.
    def turn(carry: tuple[Whole, Whole, Market]) -> tuple[Whole, Whole, Market]:
        bidder, newest, market = carry
        newcomer = next_waiting(newest)
        outbid, market = _bid(weights, bidder, market)
        bidder = jnp.where(outbid < 0, newcomer, outbid)
        return bidder, jnp.where(outbid < 0, newcomer, newest), market

    first = next_waiting(-1)
    return lax.while_loop(unfinished, turn, (first, first, market))[2]


def _reserve_price(best: Array, channels: Whole) -> Array:
    """Return a little less than the best weight of the strongest device that must lose."""
    # A kernel cannot sort, so each device counts those that are at least as strong.
    zeros = jnp.zeros(len(best), jnp.int32)
    rank = lax.fori_loop(0, len(best), lambda i, ahead: ahead + (row(best, i) >= best), zeros)
    strongest = largest(jnp.where(rank > channels, bits(best), 0))
    return RESERVE * lax.bitcast_convert_type(strongest, best.dtype)


def _in_lanes(weights: Weights, loops: Loops, lanes: int) -> tuple[Array, Array]:
    """Return the weights with a row for each channel, and for each device, in whole vectors."""
    if lanes == WIDE_LANES:
        by_channel = in_whole_vectors(weights)
        return by_channel, in_whole_vectors(by_channel.T)
    # A transposition is scalar code. Padding first spares it a branch for each number.
    added = [(0, round_up(size, lanes) - size) for size in weights.shape]
    by_channel = loops.stored(lambda: jnp.pad(weights, added))
    return by_channel, by_channel.T


def _best_weights(weights: Array, channels: int) -> Array:
    """Return each device's greatest weight over the channels.

    They are compared as integers. For floats LLVM writes a masked store, which is slow on AMD.
    """

    def improve(channel: Whole, best: Array) -> Array:
        return jnp.maximum(best, bits(row(weights, channel)))

    best = lax.fori_loop(1, channels, improve, bits(weights[0]))
    return lax.bitcast_convert_type(best, weights.dtype)


def serial_auction(
    weights: Weights, budget: int | None = None, loops: Loops = PLAIN_LOOPS, lanes: int = WIDE_LANES
) -> Matching:
    """Match non-negative weights (L, N) one bid at a time. A row of -1 is no channel."""
    channels, devices = weights.shape
    if max(weights.shape) > PACKED_SIDE:
        return parallel_auction(weights, budget)
    weights, by_device = _in_lanes(weights, loops, lanes)
    best = _best_weights(weights, channels)
    absent = (by_device[0] < 0).sum(dtype=jnp.int32)
    reserve = _reserve_price(best, channels - absent)

    # Devices bid for channels, and then the channels that are left unsold bid for devices.
    market = open_market(by_device.T, reserve, budget)
    market = _bid_in_turn(by_device, (best > reserve)[:devices], market)
    unsold = (market.owner < 0) & (market.price > 0)
    market = _bid_in_turn(weights, unsold[:channels], market.swapped())
    result = close_market(market)
    return result._replace(channel=result.channel[:devices])
