"""Matching where each server is a station with C channels of its own.

Channel c of station m has the number m * C + c. A device has weights only for the stations in its
R seats, so the graph is sparse.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from todg_jax._types import Flag, Near, Weights
from todg_jax.matching.auction import TOLERANCE, Anywhere, bid_budget
from todg_jax.matching.result import Matching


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


class _Market(NamedTuple):
    price: Array
    owner: Array
    held: Array
    waiting: Array
    budget: Array


def parallel_station_auction(
    graph: StationWeights, anywhere: Anywhere = lambda flag: flag
) -> Matching:
    """Let all waiting devices bid in each round, from prices of 0."""
    _, channels, devices = graph.weights.shape
    weights = graph.weights.reshape(-1, devices)
    within = jnp.arange(channels, dtype=jnp.int32)[:, None]
    item = (graph.station[:, None] * channels + within).reshape(-1, devices)
    items = graph.stations * channels
    device = jnp.arange(devices, dtype=jnp.int32)
    nobody = jnp.full(items, devices, jnp.int32)

    def bid(market: _Market) -> _Market:
        values = weights - market.price[item]
        place = values.argmax(0)
        gain = jnp.where(jnp.arange(len(values))[:, None] == place, 0, values).max(0)
        bids = market.waiting & (values.max(0) > 0)
        wanted = jnp.where(bids, item[place, device], items)
        offer = weights[place, device] * (1 + TOLERANCE) - gain
        price = market.price.at[wanted].max(offer, mode="drop")
        winner = nobody.at[jnp.where(offer >= price[wanted], wanted, items)].min(
            device, mode="drop"
        )
        owner = jnp.where(winner < devices, winner, market.owner)
        held = jnp.where(bids, wanted, market.held)
        holds = (held >= 0) & (owner[held] == device)
        return _Market(
            price, owner, jnp.where(holds, held, -1), (held >= 0) & ~holds, market.budget - 1
        )

    def unfinished(market: _Market) -> Flag:
        return anywhere(market.waiting.any()) & (market.budget > 0)

    budget = jnp.int32(bid_budget(devices, items))
    start = _Market(jnp.zeros(items), nobody, jnp.full_like(device, -1), device >= 0, budget)
    end = lax.while_loop(unfinished, bid, start)
    return Matching.of(end.held, end.budget > 0)
