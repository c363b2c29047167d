"""The ledger, slot by slot, by walking from piece to piece.

A queue's head only moves forward, so the work in a slot depends on how many pieces leave, and not
on the window or the delay.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from todg_jax._arrays import entries, larger, ratio, row, select, smaller, with_row
from todg_jax._tracing import traced_once
from todg_jax._types import Flag, Histogram, IndexPerDevice, IndexPerQueue, PerDevice, Real, Whole
from todg_jax.backends.serial.kernel import largest
from todg_jax.fluid.ledger.pieces import Delivered, Departures, overlap, residue
from todg_jax.fluid.network import Network
from todg_jax.fluid.position import Marks, Position, ring_row
from todg_jax.fluid.queues import Queues
from todg_jax.fluid.slot import Events, State


class Shipments(NamedTuple):
    """What each device sent in a slot."""

    vm: IndexPerDevice
    amount: PerDevice
    waited: PerDevice
    """The sum of amount * slots waited at the device."""
    longest_wait: PerDevice
    """-inf for a shipment of mere residue."""
    start: Position | None
    """Kept for percentiles."""


class Cursor(NamedTuple):
    """At each device, the oldest piece that holds more than residue."""

    slot: IndexPerDevice
    end: Position
    """Short of its mark by its residue."""


class Ledger(NamedTuple):
    cursor: Cursor
    oldest_batch: IndexPerQueue
    last_low: PerDevice
    """The `low` part of such an end, for the last piece."""
    lows: Array
    """That in each slot of the window. `shipments` and `received` have such rows too."""
    shipments: Shipments
    received: Array


def _in_lanes(values: Array) -> Array:
    """Filled up to whole vectors, with shipments to no VM."""
    return jnp.pad(values, (0, -len(values) % 16), constant_values=-1)


def open_ledger(network: Network, window: int, percentiles: bool) -> Ledger:
    table, vms = jnp.zeros((window, network.devices)), network.servers * network.types
    wide = jax.vmap(_in_lanes)(table)
    start = Position(wide, wide) if percentiles else None
    return Ledger(
        Cursor(jnp.full(network.devices, -1, jnp.int32), Position(table[0], table[0])),
        jnp.full(vms, -1, jnp.int32),
        table[0],
        table,
        Shipments(wide.astype(jnp.int32), wide, wide, wide, start),
        jnp.zeros((window, vms)),
    )


def follow(
    ledger: Ledger, before: State, events: Events, after: State, histogram: Histogram | None
) -> tuple[Ledger, Delivered, Histogram | None]:
    """Enter one slot's shipments, and credit what was served to the devices that sent it.

    Rings are written first and read only inside loops. Otherwise XLA would copy them whole.
    """
    left, queues = Departures.of(before, events), after.devices
    joined, window = queues.tail.minus(before.devices.tail), queues.marks.window
    lows = with_row(ledger.lows, ring_row(left.slot - 1, window), ledger.last_low)
    cursor, (shipments, *computed) = _leave_devices(
        ledger.cursor, left, queues.head, Marks(queues.marks.high, lows)
    )
    shipments = jax.tree.map(_in_lanes, shipments)
    shipments, received = jax.tree.map(
        lambda ring, new: with_row(ring, ring_row(left.slot, window), new),
        (ledger.shipments, ledger.received),
        (shipments._replace(start=None) if histogram is None else shipments, left.received),
    )
    low = jnp.where(joined > 0, queues.tail.low - residue(queues.tail, joined), ledger.last_low)
    newest = Cursor(left.slot, Position(queues.tail.high, low))
    cursor = select(cursor.end.minus(queues.head) <= 0, newest, cursor)
    ledger = Ledger(cursor, ledger.oldest_batch, low, lows, shipments, received)
    oldest_batch, delivered, histogram = _leave_vms(ledger, left, queues, after.vms, histogram)
    for own in computed:
        longest = larger(own.longest_wait + 1, 0)
        delivered = delivered.plus(Delivered(own.amount, own.waited + own.amount, longest))
        if histogram is not None:
            rows, kinds = (
                jax.tree.map(lambda x: x[None], own),
                events.seen.network.extent.device_type,
            )
            batch = _Batch(rows, longest > 0, jnp.ones(()), left.slot, jnp.asarray(kinds))
            histogram = _count_delays(histogram, queues.marks, batch, left.slot)
    return ledger._replace(oldest_batch=oldest_batch), delivered, histogram


class _Walk(NamedTuple):
    moving: IndexPerDevice
    cursor: Cursor
    saved: PerDevice
    """The sum of amount * slots by which the sent data is younger than the first piece."""
    saved_local: PerDevice
    passed: PerDevice
    """The pieces before the first that was computed."""


@traced_once()
def _leave_devices(
    start: Cursor, left: Departures, head: Position, ends: Marks
) -> tuple[Cursor, list[Shipments]]:
    """What was sent, and then what was computed if anything can be.

    All devices step together, each from the end of one piece to the next.
    """

    def moves(cursor: Cursor) -> Array:
        return (cursor.end.minus(head) <= 0) & (cursor.slot < left.slot - 1)

    def step(walk: _Walk) -> _Walk:
        moving, cursor, saved, saved_local, passed = walk
        # What left from beyond this piece waited a slot less.
        saved += larger(left.sent - cursor.end.minus(left.device_head), 0) * moving
        if left.local is not None:
            ahead = cursor.end.minus(left.local_head)
            saved_local += larger(left.local - larger(ahead, 0), 0) * moving
            passed += (ahead <= 0) * moving
        # Pieces that have lost their marks count as one. They can only be dropped.
        slot = jnp.maximum(cursor.slot + 1, left.slot - ends.window)
        cursor = select(moving > 0, Cursor(slot, ends.of(slot)), cursor)
        return _Walk(moves(cursor).astype(jnp.int32), cursor, saved, saved_local, passed)

    _, cursor, saved, saved_local, passed = lax.while_loop(
        lambda walk: largest(walk.moving) > 0,
        step,
        _Walk(moves(start).astype(jnp.int32), start, *[jnp.zeros_like(left.sent)] * 3),
    )
    wait = (left.slot - start.slot).astype(float)

    def part(
        head: Position, amount: Array, saved: Array, first: Cursor, passed: Array | int
    ) -> Shipments:
        real = (amount > 0) & (first.end.minus(head) > 0)
        longest = jnp.where(real, wait - passed, -jnp.inf)
        return Shipments(left.vm, amount, amount * wait - saved, longest, head)

    parts = [part(left.device_head, left.sent, saved, start, 0)]
    if left.local is not None:
        parts.append(part(left.local_head, left.local, saved_local, cursor, passed))
    return cursor, parts


class _Visit(NamedTuple):
    """A place in the walk: one batch of one VM."""

    vm: Whole
    sent: Whole
    oldest: IndexPerQueue
    delivered: Delivered
    histogram: Histogram | None


@traced_once()
def _leave_vms(
    ledger: Ledger, left: Departures, devices: Queues, vms: Queues, histogram: Histogram | None
) -> tuple[IndexPerQueue, Delivered, Histogram | None]:
    """Each step visits one batch, so that its shipments are one contiguous row of the rings.

    One flat loop serves all VMs, because a loop for each would end on a mispredicted branch.
    """
    marks, now = vms.marks, left.slot
    oldest = jnp.maximum(ledger.oldest_batch, now - marks.window + 1)

    def visit(carry: _Visit) -> _Visit:
        vm, sent, reached, delivered, histogram = carry
        head, new_head = (Position(*(row(x, vm) for x in p)) for p in (left.vm_head, vms.head))
        start, end = marks.of(sent - 1, vm), marks.of(sent, vm)
        part, real = overlap(start, end, head, row(left.served, vm))
        place = ring_row(sent, marks.window)
        shipments = jax.tree.map(lambda ring: row(ring, place), ledger.shipments)
        share, inside = ratio(part, entries(ledger.received, place, vm)), shipments.vm == vm
        credit, stay = jnp.where(inside, share, 0), (now - sent + 1).astype(float)
        longest = shipments.longest_wait + jnp.where(real, stay, -jnp.inf)
        delivered = Delivered(
            delivered.amount + credit * shipments.amount,
            delivered.delay_sum + credit * (shipments.waited + stay * shipments.amount),
            larger(delivered.delay_max, jnp.where(inside, longest, 0)),
        )
        if histogram is not None:
            counted = inside & (longest > 0)
            batch = _Batch(ledger.shipments, counted, share, sent, vm % len(histogram))
            histogram = _count_delays(histogram, devices.marks, batch, now)
        spent = end.minus(new_head) <= residue(end, end.minus(start))
        onward = spent & (sent < now - 1)
        return _Visit(
            jnp.where(onward, vm, vm + 1),
            jnp.where(onward, sent + 1, row(oldest, vm + 1)),
            with_row(reached, vm, sent + spent),
            delivered,
            histogram,
        )

    nothing = Delivered(*[_in_lanes(jnp.zeros_like(left.sent))] * 3)
    start = _Visit(jnp.int32(0), oldest[0], jnp.zeros_like(oldest), nothing, histogram)
    end = lax.while_loop(lambda carry: carry.vm < len(oldest), visit, start)
    return end.oldest, Delivered(*(x[: len(left.sent)] for x in end.delivered)), end.histogram


class _Batch(NamedTuple):
    """The served `share` of some of the shipments of slot `sent`."""

    shipments: Shipments
    """The whole rings."""
    counted: Array
    share: Real
    sent: Whole
    kind: Array
    """Their task type, or each device's."""


def _count_delays(histogram: Histogram, marks: Marks, batch: _Batch, now: Whole) -> Histogram:
    """Walk the counted shipments' pieces again, and add each to the bin of its delay."""
    devices, window = jnp.arange(len(batch.counted), dtype=jnp.int32), histogram.shape[1]

    place = ring_row(batch.sent, len(batch.shipments.amount))

    def before(device: Whole | int) -> Whole:
        return largest(jnp.where(batch.counted & (devices < device), devices, -1))

    def count_device(carry: tuple[Whole, Histogram]) -> tuple[Whole, Histogram]:
        device, histogram = carry
        shipment = jax.tree.map(lambda ring: entries(ring, place, device), batch.shipments)
        kind = row(batch.kind, device) if batch.kind.ndim else batch.kind

        def unfinished(walk: tuple[Whole, Real, Histogram]) -> Flag:
            return (walk[1] < shipment.amount) & (walk[0] < batch.sent)

        def count_piece(walk: tuple[Whole, Real, Histogram]) -> tuple[Whole, Real, Histogram]:
            arrival, counted, histogram = walk
            end = smaller(marks.of(arrival, device).minus(shipment.start), shipment.amount)
            bin_ = jnp.uint32(kind), ring_row(now - arrival, window)
            count = entries(histogram, *bin_) + batch.share * (end - counted)
            return arrival + 1, end, lax.dynamic_update_slice(histogram, count.reshape(1, 1), bin_)

        start = batch.sent - shipment.longest_wait.astype(jnp.int32), jnp.zeros(()), histogram
        return before(device), lax.while_loop(unfinished, count_piece, start)[2]

    start = before(len(devices)), histogram
    return lax.while_loop(lambda carry: carry[0] >= 0, count_device, start)[1]
