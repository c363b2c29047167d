"""The ledger, slot by slot, by walking from piece to piece.

A queue's head only moves forward, so the work in a slot depends on how many pieces leave, and not
on the window or the delay.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from todg_jax._arrays import entries, larger, ratio, row, select, with_row
from todg_jax._tracing import traced_once
from todg_jax._types import Histogram, IndexPerDevice, IndexPerQueue, PerDevice, Whole
from todg_jax.backends.serial.kernel import largest
from todg_jax.backends.serial.rows import in_chunks, linked_lists
from todg_jax.backends.serial.vectors import in_whole_vectors
from todg_jax.fluid.ledger.pieces import Delivered, Departures, overlap, residue
from todg_jax.fluid.ledger.shipments import Members, Serving, Shipments
from todg_jax.fluid.network import Network
from todg_jax.fluid.position import Marks, Position, ring_row
from todg_jax.fluid.queues import Queues
from todg_jax.fluid.slot import Events, State

_FEW_DEVICES = 256
"""Up to so many, a vector of all devices is the quickest way to any of them."""
_CHUNK = 16
"""In a larger network so many devices walk together, since all wait for the longest walk."""


class Chains(NamedTuple):
    """The shipments of each batch, as a linked list."""

    last: IndexPerQueue
    """The last device that sent to each VM, or -1."""
    before: IndexPerDevice
    """The device before each that sent to the same VM, or -1."""


class Cursor(NamedTuple):
    """At each device, the oldest piece that holds more than residue."""

    slot: IndexPerDevice
    end: Position
    """The piece's mark, less its residue."""


class Ledger(NamedTuple):
    """Where the walks stand, and rings with a row for each slot of the window."""

    cursor: Cursor
    oldest_batch: IndexPerQueue
    """The slot of each VM's oldest batch that holds more than residue."""
    last_low: PerDevice
    """The `low` part of a cursor's end, for the piece that joined last."""
    lows: Array
    """The ring of `last_low`. The `high` parts are those of the marks."""
    shipments: Shipments
    received: Array
    """The ring of the sizes of the VMs' batches."""
    chains: Chains | None
    """Only a large network has these rings. It then needs none of the shipments' `vm`."""


def _in_lanes(values: Array) -> Array:
    """Fill up to whole vectors, with shipments to no VM."""
    return in_whole_vectors(values, filler=-1)


def open_ledger(network: Network, window: int, by_piece: bool) -> Ledger:
    """Return an empty ledger with rings of so many rows.

    Percentiles and deadlines need one that can tell a shipment's delays `by_piece`.
    """
    table = jnp.zeros((window, network.devices))
    vms = network.servers * network.types
    wide = _in_lanes(table)
    start = Position(wide, wide) if by_piece else None
    shipments = Shipments(wide.astype(jnp.int32), wide, wide, wide, start)
    chains = None
    if network.devices > _FEW_DEVICES:
        shipments = shipments._replace(vm=None)
        chains = Chains(jnp.full((window, vms), -1, jnp.int32), table.astype(jnp.int32))
    return Ledger(
        cursor=Cursor(jnp.full(network.devices, -1, jnp.int32), Position(table[0], table[0])),
        oldest_batch=jnp.full(vms, -1, jnp.int32),
        last_low=table[0],
        lows=table,
        shipments=shipments,
        received=jnp.zeros((window, vms)),
        chains=chains,
    )


def _due(marks: Marks, now: Whole, deadlines: IndexPerDevice) -> Position:
    """Return where the data ends, in each device's stream, that is late if it is served now.

    The marks do not reach back to a deadline of a whole window, so nothing counts as past it. A run
    that has such delays is played again with a longer window.
    """
    end = marks.of(now - jnp.minimum(deadlines, marks.window - 1))
    return Position(*(_in_lanes(jnp.where(deadlines < marks.window, part, 0)) for part in end))


def follow(
    ledger: Ledger,
    before: State,
    events: Events,
    after: State,
    histogram: Histogram | None,
    deadlines: IndexPerDevice | None,
) -> tuple[Ledger, Delivered, Histogram | None]:
    """Enter one slot's shipments, and credit what was served to the devices that sent it.

    Rings are written first and read only inside loops. Otherwise XLA would copy them whole.
    """
    left = Departures.of(before, events)
    queues = after.devices
    joined = queues.tail.minus(before.devices.tail)
    window = queues.marks.window

    # Walk through what left the devices, and enter what was sent in the rings.
    lows = with_row(ledger.lows, ring_row(left.slot - 1, window), ledger.last_low)
    ends = Marks(queues.marks.high, lows)
    cursor, sent, computed = _leave_devices(ledger.cursor, left, queues.head, ends)
    sent = jax.tree.map(_in_lanes, sent)
    if ledger.shipments.start is None:
        sent = sent._replace(start=None)
    chains = None
    if ledger.chains is not None:
        sent = sent._replace(vm=None)
        chains = Chains(*linked_lists(left.vm, len(left.received)))
    shipments, received, chains = jax.tree.map(
        lambda ring, new: with_row(ring, ring_row(left.slot, window), new),
        (ledger.shipments, ledger.received, ledger.chains),
        (sent, left.received, chains),
    )

    # A device whose older pieces have all left moves its cursor to the one that has just joined.
    low = jnp.where(joined > 0, queues.tail.low - residue(queues.tail, joined), ledger.last_low)
    newest = Cursor(left.slot, Position(queues.tail.high, low))
    cursor = select(cursor.end.minus(queues.head) <= 0, newest, cursor)
    ledger = Ledger(cursor, ledger.oldest_batch, low, lows, shipments, received, chains)

    due = None
    if deadlines is not None:
        due = _due(queues.marks, left.slot, deadlines)
    oldest, delivered, histogram = _leave_vms(ledger, left, queues, after.vms, histogram, due)
    if computed is not None:
        # What a device computes is like a shipment that is served whole, and in the same slot.
        ring = jax.tree.map(lambda values: values[None], computed)
        due = jax.tree.map(lambda part: part[: len(left.sent)], due)
        yes = jnp.asarray(True)
        whole = Serving(ring, jnp.ones(()), yes, left.slot, left.slot, due)
        delivered = whole.credited(delivered, computed, yes)
        if histogram is not None:
            kinds = jnp.asarray(events.seen.network.extent.device_type)
            members = Members.all(len(kinds))
            if ledger.chains is None:
                members = Members.among(computed.longest_wait >= 0)
            histogram = whole.counted(histogram, members, kinds, queues.marks)
    return ledger._replace(oldest_batch=oldest), delivered, histogram


class _Walk(NamedTuple):
    """A place in the walk through the devices' pieces."""

    moving: IndexPerDevice
    """1 for a device whose cursor must go on, and otherwise 0."""
    cursor: Cursor
    saved: PerDevice
    """The sum of amount * slots by which the sent data is younger than the first piece."""
    saved_local: PerDevice
    passed: PerDevice
    """The number of pieces before the first that was computed."""


class _Walkers(NamedTuple):
    """Some devices, and what has left each of them in this slot."""

    device: IndexPerDevice
    start: Cursor
    old_head: Position
    head: Position
    sent: PerDevice
    local: PerDevice | None


def _walked(now: Whole, ends: Marks, walkers: _Walkers) -> _Walk:
    """Step some devices together, each from the end of one piece to the next."""
    device, start, old_head, head, sent, local = walkers

    def moves(cursor: Cursor) -> IndexPerDevice:
        return ((cursor.end.minus(head) <= 0) & (cursor.slot < now - 1)).astype(jnp.int32)

    def step(walk: _Walk) -> _Walk:
        moving, cursor, saved, saved_local, passed = walk
        # What left from beyond this piece waited a slot less.
        saved += larger(sent - cursor.end.minus(old_head), 0) * moving
        if local is not None:
            ahead = cursor.end.minus(old_head.plus(sent))
            saved_local += larger(local - larger(ahead, 0), 0) * moving
            passed += (ahead <= 0) * moving
        # Pieces that have lost their marks count as one. They can only be dropped.
        slot = jnp.maximum(cursor.slot + 1, now - ends.window)
        cursor = select(moving > 0, Cursor(slot, ends.of(slot, device)), cursor)
        return _Walk(moves(cursor), cursor, saved, saved_local, passed)

    walk = _Walk(moves(start), start, *[jnp.zeros_like(sent)] * 3)
    return lax.while_loop(lambda walk: largest(walk.moving) > 0, step, walk)


@traced_once()
def _leave_devices(
    start: Cursor, left: Departures, head: Position, ends: Marks
) -> tuple[Cursor, Shipments, Shipments | None]:
    """Return the moved cursors, what was sent, and what was computed if anything can be."""
    devices = jnp.arange(len(left.sent), dtype=jnp.int32)
    walkers = _Walkers(devices, start, left.device_head, head, left.sent, left.local)
    walk_on = partial(_walked, left.slot, ends)
    if len(devices) > _FEW_DEVICES:
        walk_on = partial(in_chunks, walk_on, size=_CHUNK)
    walk = walk_on(walkers)
    wait = (left.slot - start.slot).astype(float)

    def part(
        head: Position, amount: Array, saved: Array, first: Cursor, passed: Array | int
    ) -> Shipments:
        real = (amount > 0) & (first.end.minus(head) > 0)
        longest = jnp.where(real, wait - passed, -jnp.inf)
        return Shipments(left.vm, amount, amount * wait - saved, longest, head)

    sent = part(left.device_head, left.sent, walk.saved, start, 0)
    if left.local is None:
        return walk.cursor, sent, None
    computed = part(left.local_head, left.local, walk.saved_local, walk.cursor, walk.passed)
    return walk.cursor, sent, computed


class _Visit(NamedTuple):
    """A place in the walk through the VMs: the batch that was `sent` to one `vm` in some slot."""

    vm: Whole
    sent: Whole
    oldest: IndexPerQueue
    delivered: Delivered
    histogram: Histogram | None


@traced_once()
def _leave_vms(
    ledger: Ledger,
    left: Departures,
    devices: Queues,
    vms: Queues,
    histogram: Histogram | None,
    due: Position | None,
) -> tuple[IndexPerQueue, Delivered, Histogram | None]:
    """Credit what the VMs served. Return their oldest batches, the credits and the histogram.

    Each step visits one batch, so that its shipments are in one row of the rings. One flat loop
    serves all VMs, because a loop for each would end on a mispredicted branch.
    """
    marks = vms.marks
    now = left.slot
    oldest = jnp.maximum(ledger.oldest_batch, now - marks.window + 1)

    def visit(carry: _Visit) -> _Visit:
        vm, sent, reached, delivered, histogram = carry
        head, new_head = (Position(*(row(x, vm) for x in p)) for p in (left.vm_head, vms.head))
        start = marks.of(sent - 1, vm)
        end = marks.of(sent, vm)
        part, real = overlap(start, end, head, row(left.served, vm))
        place = ring_row(sent, marks.window)
        # The batch is well mixed, so each of its shipments has the same share served.
        share = ratio(part, entries(ledger.received, place, vm))
        serving = Serving(ledger.shipments, share, real, sent, now, due)
        chains = ledger.chains
        if chains is None:
            shipments = jax.tree.map(lambda ring: row(ring, place), ledger.shipments)
            delivered = serving.credited(delivered, shipments, shipments.vm == vm)
            members = Members.among((shipments.vm == vm) & (shipments.longest_wait >= 0))
        else:
            members = Members(
                entries(chains.last, place, vm), partial(entries, chains.before, place)
            )
            delivered = serving.credited_in_turn(delivered, members)
        if histogram is not None:
            histogram = serving.counted(histogram, members, vm % len(histogram), devices.marks)
        # The walk goes on to this VM's next batch if this one is spent, or else to the next VM.
        spent = end.minus(new_head) <= residue(end, end.minus(start))
        onward = spent & (sent < now - 1)
        next_vm = jnp.where(onward, vm, vm + 1)
        next_sent = jnp.where(onward, sent + 1, row(oldest, vm + 1))
        return _Visit(next_vm, next_sent, with_row(reached, vm, sent + spent), delivered, histogram)

    nothing = Delivered.nothing(_in_lanes(left.sent), with_deadlines=due is not None)
    start = _Visit(jnp.int32(0), oldest[0], jnp.zeros_like(oldest), nothing, histogram)
    end = lax.while_loop(lambda carry: carry.vm < len(oldest), visit, start)
    delivered = jax.tree.map(lambda totals: totals[: len(left.sent)], end.delivered)
    return end.oldest, delivered, end.histogram
