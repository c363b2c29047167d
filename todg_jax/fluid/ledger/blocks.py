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

from todg_jax._arrays import ratio, write_rows
from todg_jax._types import Flag, Histogram, IndexPerDevice, Whole
from todg_jax.fluid.ledger.pieces import Delivered, Departures, overlap
from todg_jax.fluid.network import Network
from todg_jax.fluid.position import Marks, Position, ring_row

_ITEMS_PER_DEVICE = 16
"""The length of a stretch. Shorter ones take more kernels, and longer ones more memory."""
_MOST_INDICES = 2**31
"""Items and cells are numbered in int32."""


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
    """The size of each VM's batch. It comes last, after all the rings by device."""


def open_ledger(network: Network, rows: int) -> Ledger:
    """Return an empty ledger with rings of so many rows."""
    real = jnp.zeros((rows, network.devices))
    whole = real.astype(jnp.int32)
    received = jnp.zeros((rows, network.servers * network.types))
    return Ledger(vm=whole, amount=real, oldest=whole, first=real, pieces=whole, received=received)


@jax.custom_batching.custom_vmap
def _take(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@_take.def_vmap
def _take_in_lanes(
    lanes: int, batched: list[bool], table: Array, index: Array
) -> tuple[Array, bool]:
    """Make one lookup in all lanes' tables, laid end to end.

    `vmap` would store an array of index pairs for each lookup, and XLA would fuse none of them.
    """
    if not batched[0]:
        return _take(table, index), True
    if table.size >= _MOST_INDICES:
        raise ValueError(
            f"{lanes:,} runs are too many for one batch; use fewer, or a shorter window"
        )
    if not batched[1]:
        index = index[None]
    start = lax.broadcasted_iota(index.dtype, (lanes, *index.shape[1:]), 0) * table.shape[1]
    return _take(table.ravel(), start + index), True


@jax.jit  # A search makes many lookups of one shape, which are then traced once.
def _at(table: Array, row: Array, column: Array | None = None) -> Array:
    """Return `table[row]` of a vector, or `table[row, column]`, by one flat index."""
    return _take(table.ravel(), row if column is None else row * table.shape[1] + column)


def _mark(marks: Marks, slot: Array, queue: Array) -> Position:
    """Return `marks.of(slot, queue)`, by lookups that XLA can fuse under `vmap`."""
    return Position(*(_at(part, jnp.int32(ring_row(slot, marks.window)), queue) for part in marks))


def _overlap(
    marks: Marks, slot: Array, queue: Array, head: Position, amount: Array
) -> tuple[Array, Array]:
    """Return the `overlap` of an amount with the piece that joined a queue in some slot."""
    return overlap(_mark(marks, slot - 1, queue), _mark(marks, slot, queue), head, amount)


def _search(holds: Callable[[Array], Array], size: int, shape: tuple[int, ...]) -> Array:
    """Find the first index from which `holds` is true, or else the last index.

    The bisection is unrolled, because each trip of a loop would cost a GPU a kernel.
    """
    below = jnp.zeros(shape, jnp.int32)
    for bit in reversed(range((size - 1).bit_length())):
        trial = jnp.minimum(below + 2**bit, size - 1)
        below = jnp.where(holds(trial - 1), below, trial)
    return below


def _pieces(marks: Marks, slots: Array, head: Position, amount: Array) -> tuple[Array, Array]:
    """Find the first piece of an amount from each head in each slot, and count its pieces."""
    earliest = slots[-1] - marks.window
    device = jnp.arange(amount.shape[1], dtype=jnp.int32)

    def piece(holds: Callable[[Array], Array]) -> Array:
        def of_mark(index: Array) -> Array:
            return holds(_mark(marks, earliest + index, device).minus(head))

        return earliest + _search(of_mark, marks.window, amount.shape)

    oldest = piece(lambda ahead: ahead > 0)
    # Rounding must not reach into a piece that had not joined yet.
    newest = jnp.minimum(piece(lambda ahead: ahead >= amount), slots[:, None] - 1)
    return oldest, jnp.where(amount > 0, jnp.maximum(newest - oldest + 1, 0), 0)


def _entered(ledger: Ledger, left: Departures, marks: Marks) -> Ledger:
    """Return the ledger with a block's shipments in it."""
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
    # The rings hold whole blocks, so a block never wraps around their end.
    place = ring_row(left.slot[0], marks.window)
    return jax.tree.map(functools.partial(write_rows, place), ledger, rows)


def _turns(left: Departures, marks: Marks, sent: Array) -> tuple[Array, Array]:
    """Find the first turn in the block to serve each batch of some slots, and count those that do.

    A *turn* is a slot's place in the block. The tables have the axes (batches, turns, VMs).
    """
    start, end = (marks.of(slot[:, None, None]) for slot in (sent - 1, sent))
    part, _ = overlap(start, end, left.vm_head, left.served)
    serves = (part > 0) & (sent[:, None, None] < left.slot[:, None])
    turn = jnp.arange(len(left.slot), dtype=jnp.int32)[:, None]
    first = jnp.where(serves, turn, len(turn)).min(1)
    last = jnp.where(serves, turn, -1).max(1)
    return first, jnp.maximum(last - first + 1, 0)


class _Items(NamedTuple):
    """Amounts that were served, each with one delay."""

    turn: Array
    device: Array
    kind: Array
    amount: Array
    delay: Array
    real: Array
    """Whether the amount is more than residue."""


_Totals = tuple[Delivered, Histogram | None]
_Describe = Callable[[Array, Array, Array], _Items]
"""A function from a row, a device, and an item's number among theirs, to that item."""


def _credited(
    totals: _Totals,
    counts: Int[Array, "rows N"],
    describe: _Describe,
    counted: Bool[Array, "block"],
    deadlines: IndexPerDevice | None,
    longest: Callable[[Whole], Whole],
) -> _Totals:
    """Add so many items of each row and device to the totals, in stretches of one flat list."""
    devices = counts.shape[1]
    numbered = jnp.cumsum(counts.ravel(), dtype=jnp.int32)
    width = _ITEMS_PER_DEVICE * devices

    def credit(stretch: Whole, totals: _Totals) -> _Totals:
        delivered, histogram = totals
        item = stretch * width + jnp.arange(width, dtype=jnp.int32)
        index = _search(lambda i: _at(numbered, i) > item, len(numbered), item.shape)
        within = item - jnp.where(index > 0, _at(numbered, jnp.maximum(index - 1, 0)), 0)
        turn, device, kind, served, delay, real = describe(*jnp.divmod(index, devices), within)
        # A stretch may go past the end of this run's list.
        served = jnp.where(item < numbered[-1], served, 0)
        real &= item < numbered[-1]
        overdue = delivered.overdue
        if overdue is not None:
            is_late = delay > _at(deadlines, device)
            overdue = overdue.at[turn, device].add(jnp.where(is_late, served, 0))
        delivered = Delivered(
            delivered.amount.at[turn, device].add(served),
            delivered.delay_sum.at[turn, device].add(served * delay),
            delivered.delay_max.at[turn, device].max(jnp.where(real, delay, 0).astype(float)),
            overdue,
        )
        if histogram is not None:
            served = jnp.where(real & _at(counted, turn), served, 0)
            histogram = histogram.at[kind, delay - 1].add(served, mode="drop")
        return delivered, histogram

    # The division rounds up. All lanes take as many stretches as the one with the most items.
    return lax.fori_loop(0, longest(-(-numbered[-1] // width)), credit, totals)


def _computed(network: Network, left: Departures, marks: Marks) -> tuple[Array, _Describe, Flag]:
    """Count and describe the items that devices computed, and tell if the marks fell short."""
    local = jnp.asarray(left.local)
    head = left.local_head
    oldest, pieces = _pieces(marks, left.slot, head, local)

    def describe(turn: Array, device: Array, piece: Array) -> _Items:
        arrival = _at(oldest, turn, device) + piece
        device_head = Position(*(_at(part, turn, device) for part in head))
        amount, real = _overlap(marks, arrival, device, device_head, _at(local, turn, device))
        delay = left.slot[0] + turn - arrival + 1
        kind = _at(jnp.asarray(network.extent.device_type), device)
        return _Items(turn, device, kind, amount, delay, real)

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
    deadlines: IndexPerDevice | None,
    longest: Callable[[Whole], Whole],
) -> tuple[Ledger, Delivered, Histogram | None, Flag]:
    """Find what was delivered in each slot of a block, and whether the ledger fell short of it.

    `left` has a row for each slot. The histogram takes those that are `counted`. `longest` gives
    the greatest of a number over the runs that go in lock step.
    """
    block, devices = left.sent.shape
    ledger = _entered(ledger, left, marks)
    rows = marks.window
    if rows * devices * block >= _MOST_INDICES:
        raise ValueError(f"a window of {rows:,} slots is too long for the batched backend here")
    earliest = left.slot[-1] + 1 - rows
    places = jnp.arange(rows, dtype=jnp.int32)
    # This is the slot that each row of the rings holds.
    sent = earliest + (places - earliest) % rows
    first_turn, turns = _turns(left, vm_marks, sent)
    items = ledger.pieces * _at(turns, places[:, None], ledger.vm)

    def describe(place: Array, device: Array, within: Array) -> _Items:
        vm, amount, oldest, first, pieces = (_at(ring, place, device) for ring in ledger[:-1])
        turn, piece = jnp.divmod(within, jnp.maximum(pieces, 1))
        turn = jnp.minimum(turn + _at(first_turn, place, vm), block - 1)
        arrival = oldest + piece
        batch = _at(sent, place)

        # The item is the piece's part in the shipment, times the batch's share that was served.
        head = _mark(marks, oldest, device).plus(-first)
        shipped, real_piece = _overlap(marks, arrival, device, head, amount)
        head = Position(*(_at(part, turn, vm) for part in left.vm_head))
        part, real_batch = _overlap(vm_marks, batch, vm, head, _at(left.served, turn, vm))
        served = shipped * ratio(part, _at(ledger.received, place, vm))
        delay = left.slot[0] + turn - arrival + 1
        return _Items(turn, device, vm % network.types, served, delay, real_piece & real_batch)

    nothing = Delivered.nothing(left.sent, with_deadlines=deadlines is not None)
    totals = _credited((nothing, histogram), items, describe, counted, deadlines, longest)
    lost_batch = (left.served > 0) & (vm_marks.of(earliest - 1).minus(left.vm_head) > 0)
    lost = lost_batch.any() | ((items > 0) & (ledger.oldest < earliest)).any()
    if left.local is not None:
        pieces, describe_local, lost_local = _computed(network, left, marks)
        totals = _credited(totals, pieces, describe_local, counted, deadlines, longest)
        lost |= lost_local
    return ledger, *totals, lost
