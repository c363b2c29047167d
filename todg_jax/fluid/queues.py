"""The task queues' dynamics, Q(t + 1) = max(Q - s - d, 0) + a, at devices and VMs alike."""

from typing import NamedTuple

import jax.numpy as jnp

from todg_jax._arrays import larger, select, smaller
from todg_jax._loops import Loops
from todg_jax._tracing import traced_once
from todg_jax._types import IndexPerQueue, PerQueue, Real, Whole
from todg_jax.fluid.position import Marks, Position

_NEVER = 2**31 - 1


class Queues(NamedTuple):
    """A set of FIFO queues."""

    backlog: PerQueue
    head: Position
    tail: Position
    marks: Marks
    """The marks go up to the slot before the one that was last played."""
    overrun: IndexPerQueue
    """The first slot in which a queue had to know the age of data older than its marks."""


def empty(size: int, window: int) -> Queues:
    """Return so many empty queues, whose marks reach back `window` slots."""
    zeros = jnp.zeros(size)
    marks = jnp.zeros((window, size))
    start = Position(zeros, zeros)
    return Queues(zeros, start, start, Marks(marks, marks), jnp.full(size, _NEVER, jnp.int32))


@traced_once(5)
def depart(
    queues: Queues,
    slot: Whole,
    offered: PerQueue,
    drop: PerQueue,
    max_wait: PerQueue | None,
    loops: Loops,
) -> tuple[Queues, PerQueue, PerQueue]:
    """From each head, move what is `offered`, then `drop`, and then drop what is too old.

    Returns the queues, what was moved and what was dropped.
    """
    # The last slot's mark is written here, before any is read, so that XLA can do it in place.
    marks = queues.marks.including(slot - 1, queues.tail)
    beyond_marks = marks.of(slot - marks.window).minus(queues.head) > 0

    moved = smaller(larger(offered, 0), queues.backlog)
    leaving = smaller(moved + larger(drop, 0), queues.backlog)
    # A queue that empties has its head put exactly on its tail, so that no residue is left.
    head = select(leaving >= queues.backlog, queues.tail, queues.head.plus(leaving))
    dropped = leaving - moved
    needs_age = moved > 0
    if max_wait is not None:
        # All that joined up to the slot `joined` has waited too long, and ends at that slot's mark.
        wait = jnp.ceil(max_wait)
        joined = slot - jnp.clip(wait, 1, marks.window).astype(jnp.int32)
        expired = loops.stored(lambda: marks.of(joined))
        late = jnp.where(wait <= marks.window, larger(expired.minus(head), 0), 0)
        head = select(late > 0, expired, head)
        dropped += late
        needs_age |= (wait > marks.window) & (wait <= slot)
    backlog = larger(queues.tail.minus(head), 0)
    overrun = jnp.minimum(queues.overrun, jnp.where(beyond_marks & needs_age, slot, _NEVER))
    return Queues(backlog, head, queues.tail, marks, overrun), moved, dropped


def join(
    queues: Queues, arrivals: PerQueue, admit: PerQueue | None, buffer: Real | None
) -> tuple[Queues, PerQueue]:
    """Add arrivals at each tail, within any limits. Return the queues, and what was refused."""
    joining = arrivals
    if admit is not None:
        joining = jnp.clip(admit, 0, joining)
    if buffer is not None:
        joining = jnp.clip(buffer - queues.backlog, 0, joining)
    longer = queues._replace(backlog=queues.backlog + joining, tail=queues.tail.plus(joining))
    return longer, arrivals - joining
