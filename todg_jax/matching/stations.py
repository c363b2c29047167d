"""Matching where each server is a station with C channels of its own.

Channel c of station m has the number m * C + c. A device has weights only for the stations in its
R seats, so the graph is sparse.

The bids are those of `auction.py`, and end with the same proof of their tolerance. But no one
reserve price suits a whole city, and from a poor one, tied weights climb in a thousand small steps.
So the devices first bid in coarse steps, and the prices that those reach open the next, finer
auction. After the last, channels that are left unsold at a price bid for devices.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from todg_jax._arrays import entries, larger, row
from todg_jax._types import Near, Real, Weights, Whole
from todg_jax.matching.auction import (
    TOLERANCE,
    Anywhere,
    Best,
    Market,
    best_two,
    bid_budget,
    close_market,
    in_rounds,
)
from todg_jax.matching.result import Matching

STEPS = (2.0**-3, 2.0**-6, TOLERANCE)
"""The share of its weight by which a bid overshoots, in each auction. On recorded weights, with
and without ties, these did best. Without the second, `city` is matched faster, but takes up to four
times the bids if its links all have one rate."""
_DISCOUNT = 2
"""A price opens the next auction lower by so many of its last bid's steps. With less, many
channels would stay unsold, and a channel's bid costs more than a device's."""


class StationWeights(NamedTuple):
    """What each channel of some stations is worth to each device."""

    weights: Float[Array, "R C N"]
    station: Near
    """The station in each seat of each device. No device has one twice."""
    stations: int

    @classmethod
    def of(cls, weights: Array, near: Near | None, stations: int) -> "StationWeights":
        """Describe some weights. If `near` is None, they have a row for every station."""
        if near is None:
            numbers = jnp.arange(stations, dtype=jnp.int32)[:, None]
            near = jnp.broadcast_to(numbers, (stations, weights.shape[2]))
        return cls(weights, near, stations)

    def as_table(self) -> Weights:
        """Return a weight for every channel of the network and every device."""
        _, channels, devices = self.weights.shape
        numbers = jnp.arange(self.stations)[:, None, None]
        table = jnp.zeros((self.stations, channels, devices), self.weights.dtype)
        for station, weights in zip(self.station, self.weights, strict=True):
            table = jnp.where(numbers == station, weights, table)
        return table.reshape(-1, devices)


def empty_market(channels: int, devices: int, dtype: jnp.dtype) -> Market:
    """Return a market of so many channels in all, with no price and no owner."""
    return Market(
        price=jnp.zeros(channels, dtype),
        profit=jnp.zeros(devices, dtype),
        owner=jnp.full(channels, -1, jnp.int32),
        item=jnp.full(devices, -1, jnp.int32),
        budget=jnp.int32(bid_budget(len(STEPS) * devices, channels)),
    )


def reopened(market: Market, step: Real) -> Market:
    """Return a market without owners, whose prices are a little below those that a `step` gave."""
    # A price and its owner's profit add up to the weight, and one step more.
    weight = (market.price + entries(market.profit, jnp.maximum(market.owner, 0))) / (1 + step)
    discount = jnp.where(market.owner >= 0, _DISCOUNT * step * weight, 0)
    return market._replace(
        price=larger(market.price - discount, 0),
        owner=jnp.full_like(market.owner, -1),
        item=jnp.full_like(market.item, -1),
    )


def in_ever_finer_steps(
    let_devices_bid: Callable[[Market, Real], Market], market: Market
) -> Market:
    """Hold an auction for each of the `STEPS`."""
    steps = jnp.array(STEPS, market.price.dtype)

    def auction(number: Whole, market: Market) -> Market:
        market = reopened(market, row(steps, jnp.maximum(number - 1, 0)))
        return let_devices_bid(market, row(steps, number))

    return lax.fori_loop(jnp.int32(0), len(STEPS), auction, market)


def _bid_at_once(
    search: Callable[[Array], Best],
    waiting: Array,
    market: Market,
    step: Real | float,
    anywhere: Anywhere,
) -> Market:
    """Let all waiting bidders bid in each round. `search` finds their best items at some prices."""
    bidders = jnp.arange(len(waiting), dtype=jnp.int32)
    items = len(market.price)

    def one_round(waiting: Array, market: Market) -> tuple[Array, Market]:
        _, choice, weight, gain = search(market.price)
        offer = weight * (1 + step) - gain
        # Each item goes to its highest offer. An index past the items is no offer.
        target = jnp.where(waiting & (choice >= 0), choice, items)
        price = market.price.at[target].max(offer, mode="drop")
        target = jnp.where(offer >= price[target], target, items)
        winner = jnp.full_like(market.owner, -1).at[target].max(bidders, mode="drop")
        owner = jnp.where(winner >= 0, winner, market.owner)
        wanted = jnp.where(waiting, choice, market.item)
        holds = (wanted >= 0) & (owner[wanted] == bidders)
        return (wanted >= 0) & ~holds, market._replace(
            price=price,
            profit=jnp.where(waiting, gain, market.profit),
            owner=owner,
            item=jnp.where(holds, wanted, -1),
        )

    return in_rounds(one_round, waiting, market, anywhere)


def parallel_station_auction(
    graph: StationWeights, anywhere: Anywhere = lambda flag: flag
) -> Matching:
    """Match non-negative weights with all bids at once."""
    weights, station, stations = graph
    _, channels, devices = weights.shape
    device = jnp.arange(devices, dtype=jnp.int32)
    channel = station[:, None] * channels + jnp.arange(channels, dtype=jnp.int32)[:, None]

    def best_channels(price: Array) -> Best:
        values = weights - entries(price, channel)
        best = best_two(values.reshape(-1, devices), weights.reshape(-1, devices), 0)
        seat, within = jnp.divmod(jnp.maximum(best.place, 0), channels)
        chosen = entries(station, seat, device) * channels + within
        return best._replace(place=jnp.where(best.place >= 0, chosen, -1))

    def greatest(values: Array, least: int = 0) -> Array:
        """Return each channel's greatest value over its links."""
        return jnp.full(stations * channels, least, values.dtype).at[channel].max(values)

    def best_devices(profit: Array) -> Best:
        values = weights - profit
        value = greatest(values)
        place = greatest(jnp.where((values > 0) & (values == value[channel]), device, -1), -1)
        is_best = place[channel] == device
        weight = greatest(jnp.where(is_best, weights, 0))
        return Best(value, place, weight, greatest(jnp.where(is_best, 0, values)))

    def let_devices_bid(market: Market, step: Real) -> Market:
        return _bid_at_once(best_channels, market.item < 0, market, step, anywhere)

    market = empty_market(stations * channels, devices, weights.dtype)
    market = in_ever_finer_steps(let_devices_bid, market)
    unsold = (market.owner < 0) & (market.price > 0)
    return close_market(_bid_at_once(best_devices, unsold, market.swapped(), TOLERANCE, anywhere))
