"""The auction of `matching.auction`, one bid at a time."""

import jax.numpy as jnp
from jax import Array, lax

from todg_jax._arrays import row, with_row
from todg_jax._loops import PLAIN_LOOPS, Loops
from todg_jax._types import Weights, Whole
from todg_jax.backends.serial.kernel import bits, largest
from todg_jax.backends.serial.vectors import WIDE_LANES
from todg_jax.matching.auction import (
    RESERVE,
    TOLERANCE,
    Market,
    close_market,
    open_market,
    parallel_auction,
)
from todg_jax.matching.result import Matching

_PACKED_SIDE = 4096
"""Up to this many items, an index fits in a float32's low bits without blurring the tolerance."""
_LEAST_BITS = 8
"""Smaller networks give up as many bits, so that padding changes none of their bids."""


def _bid_in_turn(weights: Array, waiting: Array, market: Market) -> Market:
    """One bid at a time: the least work, and so the form for a CPU."""
    items = len(market.price)
    mask = (1 << max((items - 1).bit_length(), _LEAST_BITS)) - 1

    def bid(carry: tuple[Array, Market]) -> tuple[Array, Market]:
        bidder, (price, profit, owner, item, budget) = carry
        weight = row(weights, bidder)
        # With the index in the low bits, one max finds both the best value and its place.
        value = bits(weight - price)
        key = (value & ~mask) | jnp.arange(items, dtype=value.dtype)
        first = largest(key)
        second = largest(jnp.where(key == first, 0, key))
        buys, choice = first > mask, (first & mask).astype(jnp.int32)
        gain = lax.bitcast_convert_type(jnp.where(second > mask, second | mask, 0), price.dtype)
        rival = row(owner, choice)
        return jnp.where(buys, rival, -1), Market(
            jnp.where((key == first) & buys, weight * (1 + TOLERANCE) - gain, price),
            with_row(profit, bidder, gain),
            with_row(owner, choice, jnp.where(buys, bidder, rival)),
            with_row(item, bidder, jnp.where(buys, choice, -1)),
            budget - 1,
        )

    # One flat loop: a loop for each newcomer would end on a mispredicted branch.
    def turn(carry: tuple[Array, Array, Market]) -> tuple[Array, Array, Market]:
        bidder, newest, market = carry
        newcomer = after(newest)
        outbid, market = bid((bidder, market))
        return (
            jnp.where(outbid < 0, newcomer, outbid),
            jnp.where(outbid < 0, newcomer, newest),
            market,
        )

    def after(bidder: Array | int) -> Array:
        return bidders - largest(jnp.where(places < bidders - bidder, places, 0))

    bidders = len(waiting)
    places = jnp.where(waiting, bidders - jnp.arange(bidders, dtype=jnp.int32), 0)
    places = jnp.pad(places, (0, -bidders % 16))
    first = after(-1)
    return lax.while_loop(
        lambda c: (c[0] < bidders) & (c[2].budget > 0), turn, (first, first, market)
    )[2]


def _reserve_price(best: Array, channels: Whole) -> Array:
    """About the best weight of the strongest device that must go without a channel."""
    zeros = jnp.zeros(len(best), jnp.int32)
    place = lax.fori_loop(0, len(best), lambda i, ahead: ahead + (row(best, i) >= best), zeros)
    strongest = largest(jnp.where(place > channels, bits(best), 0))
    return RESERVE * lax.bitcast_convert_type(strongest, best.dtype)


def _in_lanes(weights: Weights, loops: Loops, lanes: int) -> tuple[Array, Array]:
    """Return the weights with a row for each channel, and for each device, in whole vectors."""
    channels, devices = weights.shape
    more_channels = (0, -channels % lanes)
    more_devices = (0, -devices % lanes)
    if lanes == WIDE_LANES:
        by_channel = jnp.pad(weights, ((0, 0), more_devices))
        return by_channel, jnp.pad(by_channel.T, ((0, 0), more_channels))
    # A transposition is scalar code. Padding first spares it a branch for each number.
    by_channel = loops.stored(lambda: jnp.pad(weights, (more_channels, more_devices)))
    return by_channel, by_channel.T


def _best_weights(weights: Weights, channels: int) -> Array:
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
    if max(weights.shape) > _PACKED_SIDE:
        return parallel_auction(weights, budget)
    weights, by_device = _in_lanes(weights, loops, lanes)
    best = _best_weights(weights, channels)
    absent = (by_device[0] < 0).sum(dtype=jnp.int32)
    reserve = _reserve_price(best, channels - absent)

    market = open_market(by_device.T, reserve, budget)
    market = _bid_in_turn(by_device, (best > reserve)[:devices], market)
    unsold = (market.owner < 0) & (market.price > 0)
    market = _bid_in_turn(weights, unsold[:channels], market.swapped())
    result = close_market(market)
    return result._replace(channel=result.channel[:devices])
