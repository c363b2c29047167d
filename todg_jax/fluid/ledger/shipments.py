"""What devices have sent, and whose data is served with which delay when a VM serves a batch.

In a small network, one pass over a vector of all devices finds those of a batch. In a large one
that would cost N for each VM, so each batch's shipments are chained in a list.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from todg_jax._arrays import entries, larger, row, smaller, with_row
from todg_jax._types import Flag, Histogram, IndexPerDevice, PerDevice, Real, Whole
from todg_jax.backends.serial.kernel import largest
from todg_jax.fluid.ledger.pieces import Delivered
from todg_jax.fluid.position import Marks, Position, ring_row


class Shipments(NamedTuple):
    """What each device sent in a slot."""

    vm: IndexPerDevice | None
    amount: PerDevice
    waited: PerDevice
    """The sum of amount * slots waited at the device."""
    longest_wait: PerDevice
    """The wait of the oldest piece, or -inf for a shipment of mere residue."""
    start: Position | None
    """Where the shipment begins. It is kept only for percentiles and deadlines."""

    def part_before(self, end: Position) -> PerDevice:
        """Return how much of each shipment lies before a place in its device's stream."""
        assert self.start is not None
        return smaller(larger(end.minus(self.start), 0), self.amount)


class Members(NamedTuple):
    """Some devices, as a chain from the last to the first. It ends with -1."""

    last: Whole
    before: Callable[[Whole], Whole]

    @classmethod
    def among(cls, chosen: Array) -> "Members":
        """Chain the few devices that a vector of flags has chosen."""
        devices = jnp.arange(len(chosen), dtype=jnp.int32)

        def before(device: Whole) -> Whole:
            return largest(jnp.where(chosen & (devices < device), devices, -1))

        return cls(before(jnp.int32(len(chosen))), before)

    @classmethod
    def all(cls, devices: int) -> "Members":
        """Chain all of so many devices."""
        return cls(jnp.int32(devices - 1), lambda device: device - 1)


class Serving(NamedTuple):
    """A `share` of the batch that was `sent` in some slot, which is served `now`."""

    shipments: Shipments
    """The whole rings, and not only that slot's row."""
    share: Real
    is_real: Flag
    """Whether that share is more than residue."""
    sent: Whole
    now: Whole
    due: Position | None = None
    """Where the data ends, in each device's stream, that is past its deadline by now."""

    @property
    def place(self) -> Whole:
        """The batch's row in the rings."""
        return ring_row(self.sent, len(self.shipments.amount))

    def of_device(self, device: Whole) -> Shipments:
        """Return one device's shipment."""
        return jax.tree.map(lambda ring: entries(ring, self.place, device), self.shipments)

    def credited(self, delivered: Delivered, shipments: Shipments, inside: Array) -> Delivered:
        """Add the served share of some shipments, where those are `inside` the batch."""
        credit = jnp.where(inside, self.share, 0)
        stay = (self.now - self.sent + 1).astype(float)
        longest = shipments.longest_wait + jnp.where(self.is_real, stay, -jnp.inf)
        overdue = None
        if self.due is not None and delivered.overdue is not None:
            overdue = delivered.overdue + credit * shipments.part_before(self.due)
        return Delivered(
            delivered.amount + credit * shipments.amount,
            delivered.delay_sum + credit * (shipments.waited + stay * shipments.amount),
            larger(delivered.delay_max, jnp.where(inside, longest, 0)),
            overdue,
        )

    def credited_in_turn(self, delivered: Delivered, members: Members) -> Delivered:
        """Add the served share of the members' shipments, one by one."""

        def credit(carry: tuple[Whole, Delivered]) -> tuple[Whole, Delivered]:
            device, delivered = carry
            old, due = jax.tree.map(lambda x: row(x, device), (delivered, self.due))
            alone = self._replace(due=due)
            new = alone.credited(old, self.of_device(device), jnp.asarray(True))
            delivered = jax.tree.map(lambda totals, x: with_row(totals, device, x), delivered, new)
            return members.before(device), delivered

        return lax.while_loop(lambda carry: carry[0] >= 0, credit, (members.last, delivered))[1]

    def counted(
        self, histogram: Histogram, members: Members, kind: Array, marks: Marks
    ) -> Histogram:
        """Walk the members' pieces again, and add each to the bin of its delay.

        `kind` is the task type of them all, or that of each device.
        """

        def count_device(carry: tuple[Whole, Histogram]) -> tuple[Whole, Histogram]:
            device, histogram = carry
            shipment = self.of_device(device)
            own_kind = row(kind, device) if kind.ndim else kind

            def unfinished(walk: tuple[Whole, Real, Histogram]) -> Flag:
                arrival, counted, _ = walk
                return (counted < shipment.amount) & (arrival < self.sent)

            def count_piece(walk: tuple[Whole, Real, Histogram]) -> tuple[Whole, Real, Histogram]:
                arrival, counted, histogram = walk
                assert shipment.start is not None
                end = smaller(marks.of(arrival, device).minus(shipment.start), shipment.amount)
                bin_ = jnp.uint32(own_kind), ring_row(self.now - arrival, histogram.shape[1])
                count = entries(histogram, *bin_) + self.share * (end - counted)
                histogram = lax.dynamic_update_slice(histogram, count.reshape(1, 1), bin_)
                return arrival + 1, end, histogram

            # A shipment of mere residue seems to have no piece.
            oldest = self.sent - larger(shipment.longest_wait, 0).astype(jnp.int32)
            start = oldest, jnp.zeros(()), histogram
            return members.before(device), lax.while_loop(unfinished, count_piece, start)[2]

        start = jnp.where(self.is_real, members.last, -1), histogram
        return lax.while_loop(lambda carry: carry[0] >= 0, count_device, start)[1]
