"""Following data through both FIFO queues, to learn whose it was and how long it took.

What a device sends in a slot is a *shipment*: parts of one or more of its pieces. All the shipments
to a VM in a slot form its piece, a *batch*. A batch is well mixed, so when a part of it is served,
each shipment is served in the same proportion.

The ledger only watches, and has no say in the dynamics. Each backend has its own way through it;
this module holds what they share.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import larger, smaller
from todg_jax._types import IndexPerDevice, PerDevice, PerQueue, Whole
from todg_jax.fluid.position import Position
from todg_jax.fluid.slot import Events, State

_ROUNDING = {"float32": 2.0**-22, "float64": 2.0**-44}
"""The share of all the data so far that the rounding of its amounts can have gathered."""
_SLIVER = 2.0**-14
"""Residue is never more than this share of its own piece."""


class Departures(NamedTuple):
    """What left the queues in one slot, and from where."""

    slot: Whole
    device_head: Position
    sent: PerDevice
    vm: IndexPerDevice
    """Where each device sent, or a negative number."""
    received: PerQueue
    vm_head: Position
    served: PerQueue
    """What each VM served, or inf if that was all, so that rounding leaves no small batch out."""
    local: PerDevice | None
    """What each device computed, from behind what it sent."""

    @property
    def local_head(self) -> Position:
        """Where the data that each device computed begins."""
        return self.device_head.plus(self.sent)

    @classmethod
    def of(cls, before: State, events: Events) -> "Departures":
        """Pick from a slot what the ledger needs."""
        served = events.flows.served.ravel()
        return cls(
            slot=events.seen.slot,
            device_head=before.devices.head,
            sent=events.flows.sent,
            vm=events.seen.network.vm_of(events.link.server),
            received=events.received.ravel(),
            vm_head=before.vms.head,
            served=jnp.where((served > 0) & (served >= before.vms.backlog), jnp.inf, served),
            local=events.local,
        )


class Delivered(NamedTuple):
    """The data that was served in one slot, by a VM or locally, by the device that it came from."""

    amount: PerDevice
    delay_sum: PerDevice
    """The sum of amount * delay, where a delay is slot served - slot arrived + 1."""
    delay_max: PerDevice
    """The longest delay among that data, or 0 if there was none."""
    overdue: PerDevice | None = None
    """The part of `amount` whose delay was over the device's deadline, if the scenario has one."""

    @classmethod
    def nothing(cls, like: Array, with_deadlines: bool) -> "Delivered":
        """Return zeros in the shape of an array."""
        zeros = jnp.zeros_like(like)
        if with_deadlines:
            return cls(zeros, zeros, zeros, zeros)
        return cls(zeros, zeros, zeros)


def residue(end: Position, size: Array) -> Array:
    """Return how much of a piece can be rounding error, and so sets no longest delay.

    Three pieces of 0.1 exceed 0.3 by such a sliver. It is small beside the piece itself, whatever
    else is in the queue, and no more than all the data before it can have gathered.
    """
    return smaller(end.high * _ROUNDING[size.dtype.name], size * _SLIVER)


def overlap(start: Position, end: Position, head: Position, amount: Array) -> tuple[Array, Array]:
    """Return how much of a piece is in the `amount` from `head` on, and if that is over residue."""
    size = end.minus(start)
    ahead = start.minus(head)
    left = end.minus(head)
    part = larger(smaller(smaller(size, left), amount - larger(ahead, 0)), 0)
    sliver = residue(end, size)
    return part, (left > sliver) & (part > jnp.where(ahead > 0, sliver, 0))
