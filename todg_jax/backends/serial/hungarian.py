"""Exact matching by shortest augmenting paths, in operations that fit in one kernel."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from todg_jax._arrays import larger, row, with_row
from todg_jax._types import Weights, Whole
from todg_jax.backends.serial.kernel import bits, largest
from todg_jax.backends.serial.vectors import in_whole_vectors
from todg_jax.matching.result import Matching


class _Labels(NamedTuple):
    """A best matching of the rows so far, and the dual solution that proves it."""

    price: Array
    owner: Array
    """Each column's row, or -1."""


class _Search(NamedTuple):
    """Dijkstra's search from a new row, for the path that gains most."""

    gain: Array
    """For each column, the gain of the best path so far that ends by taking it."""
    parent: Array
    """The column whose owner takes it on that path, or -1 for the new row."""
    reached: Array
    """1 for a column whose best path is final, and otherwise 0."""
    last: Whole
    """The column that was reached last."""


def _joined(weights: Array, new: Whole, labels: _Labels) -> _Labels:
    """Add a row to a best matching, and return the labels of the next.

    A matched row's profit is its weight less its column's price, so only prices are kept.
    """
    price, owner = labels
    columns = jnp.arange(len(price), dtype=jnp.int32)

    def settled(gain: Array, parent: Array, reached: Array) -> _Search:
        """Choose the column to reach next: of those not yet reached, the one that gains most."""
        key = jnp.where(reached > 0, -1, bits(larger(0, gain)))
        best = largest(key)
        # Among equals a free column goes first, and ends the search.
        place = largest(jnp.where(key == best, columns + len(columns) * (owner < 0), -1))
        return _Search(gain, parent, reached, lax.rem(place, jnp.int32(len(columns))))

    def extend(search: _Search) -> _Search:
        """Try the paths on which the last column's owner moves to another column."""
        gain, parent, reached, last = search
        surplus = row(weights, row(owner, last)) - price
        through = surplus + (row(gain, last) - row(surplus, last))
        reached = reached | (columns == last)
        better = (through > gain) & (reached == 0)
        return settled(jnp.where(better, through, gain), jnp.where(better, last, parent), reached)

    start = settled(row(weights, new) - price, jnp.full_like(columns, -1), jnp.zeros_like(columns))
    gain, parent, reached, end = lax.while_loop(lambda s: row(owner, s.last) >= 0, extend, start)

    # The search has ended at a free column. Back along its path, each column changes hands.
    def hand_over(carry: tuple[Whole, Array]) -> tuple[Whole, Array]:
        column, owner = carry
        before = row(parent, column)
        return before, with_row(owner, column, jnp.where(before < 0, new, row(owner, before)))

    _, owner = lax.while_loop(lambda carry: carry[0] >= 0, hand_over, (end, owner))
    return _Labels(price + jnp.where(reached > 0, larger(gain - row(gain, end), 0), 0), owner)


def _owners(weights: Array) -> Array:
    """Match a table with no more rows than columns, and return each column's row, or -1."""
    table = in_whole_vectors(weights)

    def join(new: Whole, labels: _Labels) -> _Labels:
        return _joined(table, jnp.int32(new), labels)

    start = _Labels(jnp.zeros_like(table[0]), jnp.full(table.shape[1], -1, jnp.int32))
    return lax.fori_loop(0, len(table), join, start).owner


def serial_hungarian(weights: Weights) -> Matching:
    """Match non-negative weights. The smaller side joins one by one, and the other fills lanes."""
    channels, devices = weights.shape
    if channels <= devices:
        channel = _owners(weights)[:devices]
    else:
        holds = _owners(weights.T)[:channels] == jnp.arange(devices)[:, None]
        channel = jnp.where(holds, jnp.arange(channels, dtype=jnp.int32), -1).max(1)
    useful = weights[channel, jnp.arange(devices)] > 0
    return Matching.of(jnp.where((channel >= 0) & useful, channel, -1))
