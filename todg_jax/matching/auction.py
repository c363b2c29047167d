"""A forward and reverse auction for maximum-weight matching of channels to devices.

Max-weight scheduling levels the queues, so weights are nearly tied and a cold auction is a long
price war. Here channels start at a reserve price near their final one, and devices bid for them.
Channels left unsold then bid for devices, by the same rule with the sides swapped.

A bidder pays its weight, times 1 + TOLERANCE, less the value of its second choice. Prices and
profits so stay feasible for the dual problem, and at the end they sum to 1 + TOLERANCE times
the matched weight. That bounds the optimum, whatever the scale of the weights.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from todg_jax._arrays import select
from todg_jax._types import Flag, Real, Weights
from todg_jax.matching.result import Matching

TOLERANCE = 2.0**-10
"""The matched weight is within this share of the optimum, 0.098%."""
RESERVE = 0.98
"""The opening price, as a share of the best weight of the strongest device that must lose."""

_ROUNDS_PER_TEST = 4
"""A GPU stops for the host at each test of a loop. A round with no one waiting changes nothing."""

Anywhere = Callable[[Flag], Flag]
"""A function that tells whether a flag is set in any of the auctions that go in lock step."""


class Market(NamedTuple):
    """The state of an auction, as the bidding side sees it."""

    price: Array
    """What each item costs."""
    profit: Array
    """What each bidder keeps of its item's weight."""
    owner: Array
    """Each item's bidder, or -1."""
    item: Array
    """Each bidder's item, or -1."""
    budget: Array
    """The bids or rounds that are left before the auction gives up."""

    def swapped(self) -> "Market":
        """Return the market as the other side sees it."""
        return Market(self.profit, self.price, self.item, self.owner, self.budget)


class Best(NamedTuple):
    """The greatest value, its first place, what is carried there, and the second greatest value."""

    value: Array
    place: Array
    carried: Array
    second: Array


def best_two(values: Array, carried: Array, axis: int) -> Best:
    """Search an axis in one reduction, which is one kernel. With no value over 0, place is -1."""

    def better(a: Best, b: Best) -> Best:
        wins = (a.value > b.value) | ((a.value == b.value) & (a.place < b.place))
        second = jnp.maximum(jnp.minimum(a.value, b.value), jnp.maximum(a.second, b.second))
        return select(wins, a, b)._replace(second=second)

    place = lax.broadcasted_iota(jnp.int32, values.shape, axis)
    zero = jnp.zeros((), values.dtype)
    each = Best(values, place, carried, jnp.zeros_like(values))
    nothing = Best(zero, jnp.int32(-1), zero, zero)
    best = lax.reduce(each, nothing, better, (axis,))
    # XLA leaves the first value out of a reduction over one entry.
    return select(best.value > 0, best, nothing)


def _bid_at_once(weights: Array, waiting: Array, market: Market, anywhere: Anywhere) -> Market:
    """Let all waiting bidders bid in each round, which takes the fewest steps.

    The weights have a row for each bidder, and a column for each item.
    """
    bidders, items = (jnp.arange(size, dtype=jnp.int32) for size in weights.shape)

    def one_round(waiting: Array, market: Market) -> tuple[Array, Market]:
        _, choice, weight, gain = best_two(weights - market.price, weights, 1)
        wanted = jnp.where(waiting, choice, market.item)
        offer = weight * (1 + TOLERANCE) - gain
        # Each item goes to its highest offer. A whole table of offers spares a scatter.
        offers = jnp.where(waiting[:, None] & (choice[:, None] == items), offer[:, None], 0)
        highest, winner, _, _ = best_two(offers, offers, 0)
        owner = jnp.where(winner >= 0, winner, market.owner)
        holds = (wanted >= 0) & (owner[wanted] == bidders)
        return (wanted >= 0) & ~holds, market._replace(
            price=jnp.where(winner >= 0, highest, market.price),
            profit=jnp.where(waiting, gain, market.profit),
            owner=owner,
            item=jnp.where(holds, wanted, -1),
        )

    return in_rounds(one_round, waiting, market, anywhere)


def in_rounds(
    one_round: Callable[[Array, Market], tuple[Array, Market]],
    waiting: Array,
    market: Market,
    anywhere: Anywhere,
) -> Market:
    """Apply `waiting, market = one_round(waiting, market)` until no bidder waits."""

    def bid(carry: tuple[Array, Market]) -> tuple[Array, Market]:
        waiting, market = carry
        market = market._replace(budget=market.budget - _ROUNDS_PER_TEST)
        for _ in range(_ROUNDS_PER_TEST):
            waiting, market = one_round(waiting, market)
        return waiting, market

    def unfinished(carry: tuple[Array, Market]) -> Flag:
        return anywhere(carry[0].any()) & (carry[1].budget > 0)

    return lax.while_loop(unfinished, bid, (waiting, market))[1]


def bid_budget(devices: int, channels: int) -> int:
    """Bound the bids of an auction. Each raises a price by half the tolerance of its weight."""
    return min(round(2 / TOLERANCE) * devices * channels + 1, 2**30)


def open_market(weights: Weights, reserve: Real, budget: int | None) -> Market:
    """Return the market before any bid, as the devices see it."""
    channels, devices = weights.shape
    if budget is None:
        budget = bid_budget(devices, channels)
    return Market(
        price=jnp.full(channels, reserve),
        profit=jnp.zeros(devices, weights.dtype),
        owner=jnp.full(channels, -1, jnp.int32),
        item=jnp.full(devices, -1, jnp.int32),
        budget=jnp.int32(budget),
    )


def close_market(market: Market) -> Matching:
    """Read the matching from the channels' side. An unfinished auction matches nothing."""
    converged = market.budget > 0
    return Matching.of(jnp.where(converged, market.owner, -1), converged)


def parallel_auction(
    weights: Weights, budget: int | None = None, anywhere: Anywhere = lambda flag: flag
) -> Matching:
    """Match non-negative weights with all bids at once."""
    channels, devices = weights.shape
    best = weights.max(0)
    reserve = jnp.zeros((), weights.dtype)
    if devices > channels:
        reserve = RESERVE * jnp.sort(best)[-channels - 1]
    market = open_market(weights, reserve, budget)
    market = _bid_at_once(weights.T, best > reserve, market, anywhere)
    unsold = (market.owner < 0) & (market.price > 0)
    return close_market(_bid_at_once(weights, unsold, market.swapped(), anywhere))
