"""The ledger after the fact, for a block of slots at once.

Every amount that is served is one *item*: one piece, in one shipment, served in one slot. A
shipment of p pieces whose batch is served in q slots of the block makes p * q items. Their running
count numbers all the items, and binary search finds the shipment of each number. So the work is
one flat list, taken in wide stretches, however the lengths of the queues' walks differ.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from todg_jax._arrays import ratio
from todg_jax._types import Flag, Histogram, Whole
from todg_jax.fluid.ledger.pieces import Delivered, Departures, overlap
from todg_jax.fluid.network import Network
from todg_jax.fluid.position import Marks, Position, ring_row

_ITEMS_PER_DEVICE = 16
"""In a stretch. Shorter ones take more kernels, and longer ones more memory."""


class Ledger(NamedTuple):
    """The shipments of the last slots, in rings."""

    vm: Int[Array, "rows N"]
    amount: Float[Array, "rows N"]
    oldest: Int[Array, "rows N"]
    """The slot of the first piece."""
    first: Float[Array, "rows N"]
    """What there was of that piece."""
    pieces: Int[Array, "rows N"]
    received: Float[Array, "rows vms"]


def open_ledger(network: Network, rows: int) -> Ledger:
    real = jnp.zeros((rows, network.devices))
    whole, vms = real.astype(jnp.int32), network.servers * network.types
    return Ledger(whole, real, whole, real, whole, jnp.zeros((rows, vms)))


@jax.custom_batching.custom_vmap
def _take(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@_take.def_vmap
def _take_in_lanes(
    lanes: int, batched: list[bool], table: Array, index: Array
) -> tuple[Array, bool]:
    """One lookup in all lanes' tables, laid end to end.

    `vmap` would store an array of index pairs for each lookup, and XLA would fuse none of them.
    """
    if not batched[0]:
        return _take(table, index), True
    if table.size >= 2**31:
        raise ValueError(
            f"{lanes:,} runs are too many for one batch; use fewer, or a shorter window"
        )
    index = index if batched[1] else index[None]
    start = lax.broadcasted_iota(index.dtype, (lanes, *index.shape[1:]), 0) * table.shape[1]
    return _take(table.ravel(), start + index), True


@jax.jit  # A search makes many lookups of one shape, which are then traced once.
def _at(table: Array, row: Array, column: Array | None = None) -> Array:
    return _take(table.ravel(), row if column is None else row * table.shape[1] + column)


def _mark(marks: Marks, slot: Array, queue: Array) -> Position:
    return Position(*(_at(part, jnp.int32(ring_row(slot, marks.window)), queue) for part in marks))


def _search(holds: Callable[[Array], Array], size: int, shape: tuple[int, ...]) -> Array:
    """The first index at which `holds`, which then holds on; or the last index. Unrolled."""
    below = jnp.zeros(shape, jnp.int32)
    for bit in reversed(range((size - 1).bit_length())):
        trial = jnp.minimum(below + 2**bit, size - 1)
        below = jnp.where(holds(trial - 1), below, trial)
    return below


def _pieces(marks: Marks, slots: Array, head: Position, amount: Array) -> tuple[Array, Array]:
    """For an amount from each head in each of a block's slots: its first piece, and how many."""
    earliest, device = slots[-1] - marks.window, jnp.arange(amount.shape[1], dtype=jnp.int32)

    def piece(holds: Callable[[Array], Array]) -> Array:
        def of_mark(index: Array) -> Array:
            return holds(_mark(marks, earliest + index, device).minus(head))

        return earliest + _search(of_mark, marks.window, amount.shape)

    oldest, newest = piece(lambda ahead: ahead > 0), piece(lambda ahead: ahead >= amount)
    newest = jnp.minimum(newest, slots[:, None] - 1)
    return oldest, jnp.where(amount > 0, jnp.maximum(newest - oldest + 1, 0), 0)


def _entered(ledger: Ledger, left: Departures, marks: Marks) -> Ledger:
    """The ledger with a block's shipments in it."""
    oldest, pieces = _pieces(marks, left.slot, left.device_head, left.sent)
    device = jnp.arange(left.sent.shape[1], dtype=jnp.int32)
    rows = Ledger(
        vm=jnp.maximum(left.vm, 0),
        amount=left.sent,
        oldest=oldest,
        first=_mark(marks, oldest, device).minus(left.device_head),
        pieces=pieces,
        received=left.received,
    )
    place = ring_row(left.slot[0], marks.window)
    return jax.tree.map(
        lambda x, new: lax.dynamic_update_slice_in_dim(x, new, place, 0), ledger, rows
    )


def _turns(left: Departures, marks: Marks, sent: Array) -> tuple[Array, Array]:
    """For the batches of the slots `sent`: the first turn in the block to serve each, and how
    many turns do."""
    start, end = (marks.of(slot[:, None, None]) for slot in (sent - 1, sent))
    serves = (overlap(start, end, left.vm_head, left.served)[0] > 0) & (
        sent[:, None, None] < left.slot[:, None]
    )
    turn = jnp.arange(len(left.slot), dtype=jnp.int32)[:, None]
    first, last = jnp.where(serves, turn, len(turn)).min(1), jnp.where(serves, turn, -1).max(1)
    return first, jnp.maximum(last - first + 1, 0)


class _Items(NamedTuple):
    """Amounts that were served, each with one delay."""

    turn: Array
    """Its slot's place in the block."""
    device: Array
    kind: Array
    amount: Array
    delay: Array
    real: Array
    """Whether it is more than residue."""


_Totals = tuple[Delivered, Histogram | None]
_Describe = Callable[[Array, Array, Array], _Items]
"""From a row and a device, and an item's number among theirs, to that item."""


def _credited(
    totals: _Totals,
    counts: Int[Array, "rows N"],
    describe: _Describe,
    counted: Bool[Array, "block"],
    longest: Callable[[Whole], Whole],
) -> _Totals:
    """The totals with so many more items, taken from one flat list in stretches."""
    devices = counts.shape[1]
    numbered, width = jnp.cumsum(counts.ravel(), dtype=jnp.int32), _ITEMS_PER_DEVICE * devices

    def credit(stretch: Whole, totals: _Totals) -> _Totals:
        delivered, histogram = totals
        item = stretch * width + jnp.arange(width, dtype=jnp.int32)
        index = _search(lambda i: _at(numbered, i) > item, len(numbered), item.shape)
        within = item - jnp.where(index > 0, _at(numbered, jnp.maximum(index - 1, 0)), 0)
        turn, device, kind, served, delay, real = describe(*jnp.divmod(index, devices), within)
        served, real = jnp.where(item < numbered[-1], served, 0), real & (item < numbered[-1])
        delivered = Delivered(
            delivered.amount.at[turn, device].add(served),
            delivered.delay_sum.at[turn, device].add(served * delay),
            delivered.delay_max.at[turn, device].max(jnp.where(real, delay, 0).astype(float)),
        )
        if histogram is not None:
            served = jnp.where(real & _at(counted, turn), served, 0)
            histogram = histogram.at[kind, delay - 1].add(served, mode="drop")
        return delivered, histogram

    return lax.fori_loop(0, longest(-(-numbered[-1] // width)), credit, totals)


def _computed(network: Network, left: Departures, marks: Marks) -> tuple[Array, _Describe, Flag]:
    """The items that devices served themselves, and whether the marks fell short of any."""
    local, head, kinds = jnp.asarray(left.local), left.local_head, network.extent.device_type
    oldest, pieces = _pieces(marks, left.slot, head, local)

    def describe(turn: Array, device: Array, piece: Array) -> _Items:
        arrival = _at(oldest, turn, device) + piece
        start, end = _mark(marks, arrival - 1, device), _mark(marks, arrival, device)
        own = Position(*(_at(part, turn, device) for part in head))
        amount, real = overlap(start, end, own, _at(local, turn, device))
        delay = left.slot[0] + turn - arrival + 1
        return _Items(turn, device, _at(jnp.asarray(kinds), device), amount, delay, real)

    return pieces, describe, ((pieces > 0) & (oldest <= left.slot[-1] - marks.window)).any()


@functools.partial(jax.jit, static_argnames="longest")  # Policies share its trace, and `vmap`'s.
def settle(
    network: Network,
    ledger: Ledger,
    left: Departures,
    marks: Marks,
    vm_marks: Marks,
    histogram: Histogram | None,
    counted: Bool[Array, "block"],
    longest: Callable[[Whole], Whole],
) -> tuple[Ledger, Delivered, Histogram | None, Flag]:
    """What was delivered in each slot of a block, and whether the ledger fell short of it.

    `left` has a row for each slot. The histogram takes those that are `counted`. `longest` gives
    the greatest of a number over the runs that go in lock step.
    """
    block, devices = left.sent.shape
    ledger, rows = _entered(ledger, left, marks), marks.window
    if rows * devices * block >= 2**31:
        raise ValueError(f"a window of {rows:,} slots is too long for the batched backend here")
    earliest = left.slot[-1] + 1 - rows
    places = jnp.arange(rows, dtype=jnp.int32)
    sent = earliest + (places - earliest) % rows  # The slot that each row of the rings holds.
    first_turn, turns = _turns(left, vm_marks, sent)
    items = ledger.pieces * _at(turns, places[:, None], ledger.vm)

    def describe(place: Array, device: Array, within: Array) -> _Items:
        vm, amount, oldest, first, pieces = (
            _at(ring, place, device)
            for ring in (ledger.vm, ledger.amount, ledger.oldest, ledger.first, ledger.pieces)
        )
        turn, piece = jnp.divmod(within, jnp.maximum(pieces, 1))
        turn = jnp.minimum(turn + _at(first_turn, place, vm), block - 1)
        arrival, batch = oldest + piece, _at(sent, place)

        head = _mark(marks, oldest, device).plus(-first)
        start, end = _mark(marks, arrival - 1, device), _mark(marks, arrival, device)
        shipped, real_piece = overlap(start, end, head, amount)
        head = Position(*(_at(part, turn, vm) for part in left.vm_head))
        start, end = _mark(vm_marks, batch - 1, vm), _mark(vm_marks, batch, vm)
        part, real_batch = overlap(start, end, head, _at(left.served, turn, vm))

        served = shipped * ratio(part, _at(ledger.received, place, vm))
        delay = left.slot[0] + turn - arrival + 1
        return _Items(turn, device, vm % network.types, served, delay, real_piece & real_batch)

    nothing = Delivered(*[jnp.zeros_like(left.sent)] * 3)
    totals = _credited((nothing, histogram), items, describe, counted, longest)
    lost_batch = (left.served > 0) & (vm_marks.of(earliest - 1).minus(left.vm_head) > 0)
    lost = lost_batch.any() | ((items > 0) & (ledger.oldest < earliest)).any()
    if left.local is not None:
        pieces, describe_local, lost_local = _computed(network, left, marks)
        totals, lost = (
            _credited(totals, pieces, describe_local, counted, longest),
            lost | lost_local,
        )
    return ledger, *totals, lost
