"""One slot of the fluid model as a measure sees it, and as the history keeps it."""

from typing import NamedTuple

import jax
from jax import Array

from todg_jax._text import fields_text
from todg_jax._tracing import is_key
from todg_jax._types import PerDevice, PerVM, Real, Tree
from todg_jax.fluid.ledger.pieces import Delivered
from todg_jax.fluid.policies.base import Decision, Flows, Link, Observation
from todg_jax.fluid.slot import Events, State
from todg_jax.matching.result import Matching


class Slot(NamedTuple):
    """What happened in one slot. It is the argument of `Measure.sample`.

    >>> import todg_jax as todg
    >>> class Dropped(todg.Measure):
    ...     def sample(self, slot: todg.Slot):
    ...         return slot.flows.dropped.sum() + slot.flows.server_dropped.sum()
    """

    seen: Observation
    """What the policy knew at the start of the slot."""
    state: Tree
    """The policy's own state at the start of the slot."""
    matching: Matching
    link: Link
    decision: Decision
    flows: Flows
    backlog: PerDevice
    """The Mbit at each device at the end of the slot."""
    server_backlog: PerVM
    """The Mbit at each VM at the end of the slot."""
    delivered: Delivered
    progress: Real
    """The share of the run's measured slots that came before this one."""

    def __repr__(self) -> str:
        return fields_text(self)

    @classmethod
    def of(
        cls, before: State, events: Events, after: State, delivered: Delivered, progress: Real
    ) -> "Slot":
        """Describe the slot that led from one state to the next."""
        return cls(
            seen=events.seen,
            state=before.policy,
            matching=events.matching,
            link=events.link,
            decision=events.decision,
            flows=events.flows,
            backlog=after.devices.backlog,
            server_backlog=after.vms.backlog.reshape(events.received.shape),
            delivered=delivered,
            progress=progress,
        )


class History(NamedTuple):
    """A run slot by slot, warm-up included. Axes are (seeds, slots, N) or (seeds, slots, M, K)."""

    backlog: Array
    """The Mbit at each device at the start of the slot."""
    server_backlog: Array
    """The Mbit at each VM at the start of the slot."""
    state: Tree
    """The policy's own state then. TODG's holds its delay queues, `device` and `server`."""
    arrivals: Array
    channel: Array
    server: Array
    sent: Array
    dropped: Array
    served: Array
    """The Mbit that each VM served."""
    server_dropped: Array
    local: Array | None
    """The Mbit that each device computed. Without energy it is None, as is `power`."""
    power: Array | None

    def __repr__(self) -> str:
        return fields_text(self)

    @classmethod
    def of(cls, slot: Slot) -> "History":
        """Return one slot's entry."""
        entry = cls(
            backlog=slot.seen.backlog,
            server_backlog=slot.seen.server_backlog,
            state=jax.tree.map(_as_numbers, slot.state),
            arrivals=slot.seen.arrivals,
            channel=slot.link.channel,
            server=slot.link.server,
            sent=slot.flows.sent,
            dropped=slot.flows.dropped,
            served=slot.flows.served,
            server_dropped=slot.flows.server_dropped,
            local=slot.flows.local,
            power=slot.flows.power,
        )
        if slot.seen.network.uses_energy:
            return entry
        return entry._replace(local=None, power=None)


def _as_numbers(leaf: Array) -> Array:
    """NumPy cannot hold a PRNG key, so a history keeps the key's data."""
    if is_key(leaf):
        return jax.random.key_data(leaf)
    return leaf
