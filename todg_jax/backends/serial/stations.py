"""The auction of `matching.stations`, one bid at a time, which is the least work for a CPU.

A station's channels fill whole vectors, so a device's bid reads one row of prices for each seat.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from todg_jax._arrays import entries, round_up, row, with_row
from todg_jax._loops import Loops
from todg_jax._sorting import Grouped
from todg_jax._types import Flag, Real, Whole
from todg_jax.backends.serial.auction import PACKED_SIDE
from todg_jax.backends.serial.kernel import bits, largest
from todg_jax.backends.serial.vectors import NARROW_LANES, WIDE_LANES
from todg_jax.matching.auction import TOLERANCE, Best, Market, close_market
from todg_jax.matching.result import Matching
from todg_jax.matching.stations import (
    StationWeights,
    empty_market,
    in_ever_finer_steps,
    parallel_station_auction,
)

_FEW_SEATS = 8
"""Up to so many seats, a bid has code of its own for each."""

_Search = Callable[[Whole, Array], Best]
"""From a bidder and all prices to its best item, that item's weight, and its second best value."""


class _Line(NamedTuple):
    """The bidders that wait, in a ring. It has a spare place, so writing at its end is harmless."""

    ring: Array
    head: Whole
    tail: Whole

    def after(self, place: Whole) -> Whole:
        return jnp.where(place + 1 < len(self.ring), place + 1, 0)

    def joined(self, bidder: Whole) -> "_Line":
        """Return the line with a bidder at its end. Bidder -1 is nobody."""
        tail = jnp.where(bidder >= 0, self.after(self.tail), self.tail)
        return _Line(with_row(self.ring, self.tail, bidder), self.head, tail)


def _line_of_all(bidders: int) -> _Line:
    return _Line(jnp.arange(bidders + 1, dtype=jnp.int32), jnp.int32(0), jnp.int32(bidders))


def _line_of(waiting: Array) -> _Line:
    def join(bidder: Whole, line: _Line) -> _Line:
        return line.joined(jnp.where(row(waiting, bidder), bidder, -1))

    nobody = _line_of_all(len(waiting))._replace(tail=jnp.int32(0))
    return lax.fori_loop(jnp.int32(0), len(waiting), join, nobody)


class _Bid(NamedTuple):
    """A bid that has been worked out, and not yet entered in the market."""

    bidder: Whole
    item: Whole
    buys: Flag
    price: Real
    """The item's price after the bid."""
    gain: Real
    rival: Whole
    """The item's owner before it."""


def _bid_in_line(search: _Search, line: _Line, market: Market, step: Real | float) -> Market:
    """Let the bidders of a line bid. Whoever is outbid joins its end.

    A turn enters one bid and then works out the next. If it read the market before writing to it,
    XLA would copy the market's arrays for every bid.
    """

    def first_bid(line: _Line, market: Market) -> _Bid:
        bidder = row(line.ring, line.head)
        value, item, weight, gain = search(bidder, market.price)
        price = jnp.where(value > 0, weight * (1 + step) - gain, row(market.price, item))
        return _Bid(bidder, item, value > 0, price, gain, row(market.owner, item))

    def unfinished(carry: tuple[_Line, Market, _Bid]) -> Flag:
        line, market, _ = carry
        return (line.head != line.tail) & (market.budget > 0)

    def turn(carry: tuple[_Line, Market, _Bid]) -> tuple[_Line, Market, _Bid]:
        line, market, (bidder, item, buys, price, gain, rival) = carry
        line = line._replace(head=line.after(line.head)).joined(jnp.where(buys, rival, -1))
        market = Market(
            price=with_row(market.price, item, price),
            profit=with_row(market.profit, bidder, gain),
            owner=with_row(market.owner, item, jnp.where(buys, bidder, rival)),
            item=with_row(market.item, bidder, jnp.where(buys, item, -1)),
            budget=market.budget - 1,
        )
        return line, market, first_bid(line, market)

    return lax.while_loop(unfinished, turn, (line, market, first_bid(line, market)))[1]


def _stretch(vector: Array, start: Whole, length: int) -> Array:
    return lax.dynamic_slice(vector, [jnp.uint32(start)], [length])


class _Links(NamedTuple):
    """A graph in flat vectors. Link n * R + r is seat r of device n, and has `width` weights.

    Channels are numbered as if each station had `width` of them. The added ones are worth nothing.
    """

    weights: Array
    station: Array
    seats: int
    width: int

    @classmethod
    def of(cls, graph: StationWeights, width: int, loops: Loops) -> "_Links":
        seats, channels, _ = graph.weights.shape
        rows = graph.weights.transpose(2, 0, 1).reshape(-1, channels)
        weights = loops.stored(lambda: jnp.pad(rows, ((0, 0), (0, width - channels))).ravel())
        return cls(weights, loops.stored(lambda: graph.station.T.ravel()), seats, width)

    def values(self, device: Whole, price: Array) -> list[Array]:
        """Return what a device would keep of each of its weights, in one or more equal parts."""
        weights, station, seats, width = self
        first_link = device * seats
        if seats > _FEW_SEATS:
            prices = entries(price.reshape(-1, width), _stretch(station, first_link, seats))
            return [_stretch(weights, first_link * width, seats * width) - prices.ravel()]
        # XLA joins or gathers rows number by number, so each seat's row stays a vector of its own.
        parts = []
        for link in (first_link + seat for seat in range(seats)):
            prices = _stretch(price, row(station, link) * width, width)
            parts.append(_stretch(weights, link * width, width) - prices)
        return parts

    def best_channel(self, device: Whole, price: Array) -> Best:
        """Search a device's channels, with their places in the low bits as in `serial_auction`."""
        weights, station, seats, width = self
        mask = (1 << (seats * width - 1).bit_length()) - 1
        keys = []
        for number, part in enumerate(map(bits, self.values(device, price))):
            keys.append((part & ~mask) | number * width + jnp.arange(len(part), dtype=part.dtype))
        first = largest(functools.reduce(jnp.maximum, keys))
        others = [jnp.where(key == first, 0, key) for key in keys]
        second = jnp.maximum(largest(functools.reduce(jnp.maximum, others)), 0)
        gain = lax.bitcast_convert_type(second | mask, price.dtype)
        place = jnp.int32(first & mask)
        seat, within = jnp.divmod(jnp.uint32(place), width)
        channel = row(station, device * seats + jnp.int32(seat)) * width + jnp.int32(within)
        return Best(first & ~mask, channel, row(weights, device * seats * width + place), gain)


def _search_of_channels(links: _Links, stations: int, loops: Loops) -> _Search:
    """Return a channel's search for its best device. It takes its station's links by the vector."""
    weights, station, seats, width = links
    grouped = Grouped.by(station, stations, loops)
    starts = grouped.starts
    by_station = jnp.pad(grouped.order(loops), (0, WIDE_LANES))
    lane = jnp.arange(WIDE_LANES, dtype=jnp.int32)

    def best_device(channel: Whole, profit: Array) -> Best:
        own_station, within = jnp.divmod(channel, width)
        end = row(starts, own_station + 1)

        # Each lane keeps the two best values that it has met, and the link of the best.
        def look(carry: tuple[Whole, Array, Array, Array]) -> tuple[Whole, Array, Array, Array]:
            start, firsts, seconds, chosen = carry
            link = _stretch(by_station, start, WIDE_LANES)
            device = lax.div(link, jnp.int32(seats))
            values = bits(entries(weights, link * width + within) - entries(profit, device))
            values = loops.stored(lambda: jnp.where(start + lane < end, values, 0))
            seconds = jnp.maximum(seconds, jnp.minimum(firsts, values))
            chosen = jnp.where(values > firsts, link, chosen)
            return start + WIDE_LANES, jnp.maximum(firsts, values), seconds, chosen

        zeros = bits(jnp.zeros(WIDE_LANES, weights.dtype))
        start = row(starts, own_station), zeros, zeros, jnp.zeros_like(lane)
        _, firsts, seconds, chosen = lax.while_loop(lambda carry: carry[0] < end, look, start)
        first = firsts.max()
        link = jnp.where(firsts == first, chosen, 0).max()
        second = jnp.where(chosen == link, seconds, firsts).max()
        gain = lax.bitcast_convert_type(second, weights.dtype)
        return Best(first, link // seats, row(weights, link * width + within), gain)

    return best_device


def serial_station_auction(graph: StationWeights, loops: Loops) -> Matching:
    """Match non-negative weights one bid at a time."""
    seats, channels, devices = graph.weights.shape
    width = round_up(channels, NARROW_LANES)
    if seats * width > PACKED_SIDE:
        return parallel_station_auction(graph)
    links = _Links.of(graph, width, loops)

    def let_devices_bid(market: Market, step: Real) -> Market:
        return _bid_in_line(links.best_channel, _line_of_all(devices), market, step)

    market = empty_market(graph.stations * width, devices, graph.weights.dtype)
    market = in_ever_finer_steps(let_devices_bid, market)
    unsold = (market.owner < 0) & (market.price > 0)
    best_device = _search_of_channels(links, graph.stations, loops)
    result = close_market(_bid_in_line(best_device, _line_of(unsold), market.swapped(), TOLERANCE))
    station, within = jnp.divmod(result.channel, width)
    return result._replace(channel=jnp.where(station >= 0, station * channels + within, -1))
