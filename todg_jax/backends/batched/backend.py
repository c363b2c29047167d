"""The batched backend."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from todg_jax._arrays import select
from todg_jax._types import Flag, Weights, Whole
from todg_jax.core.backend import Backend, Counts, Progress, Task
from todg_jax.core.measure import Slot, Tally
from todg_jax.fluid.ledger import blocks as ledger
from todg_jax.fluid.ledger.pieces import Delivered, Departures
from todg_jax.fluid.network import Network
from todg_jax.fluid.result import Fault, History
from todg_jax.fluid.slot import State
from todg_jax.matching.auction import parallel_auction
from todg_jax.matching.result import Matching

T = TypeVar("T")

BLOCK = 32
"""Slots between two visits to the ledger and the measures."""
LANES = "runs"
"""The name of the `vmap` axis under which this backend runs."""
COMPILER_OPTIONS = (
    # For `backend="batched"` on a CPU, this halves the compilation.
    ("xla_cpu_use_fusion_emitters", False),
)
REPLAY_OPTIONS = (
    # Replay kernels and loops from a command buffer, without stops for the host.
    ("xla_gpu_enable_command_buffer", "FUSION,CUSTOM_CALL,CONDITIONAL,WHILE"),
    # This pass turns slices into copies whose offsets the host computes, which breaks the buffer.
    ("xla_disable_hlo_passes", "fusion-dynamic-memcpy-rewriter"),
)


def _longest(count: Whole) -> Whole:
    """One bound for all lanes keeps `vmap` from copying a loop's whole state on each trip."""
    return lax.pmax(count, LANES)


def _anywhere(flag: Flag) -> Flag:
    return _longest(flag.astype(jnp.int32)) > 0


@dataclasses.dataclass(frozen=True)
class Batched(Backend):
    """Many runs in lock step."""

    kernel: bool
    """Whether an auction is one Warp kernel, and not rounds of plain XLA."""
    replay: bool = True
    """Whether a whole program is compiled with `REPLAY_OPTIONS`."""

    name = "batched"

    def stored(self, compute: Callable[[], T]) -> T:
        """XLA would otherwise compute it again in each of the kernels that use it."""
        return lax.optimization_barrier(compute())

    def when(self, due: Flag, compute: Callable[[], T], otherwise: T) -> T:
        """Lanes may differ in when they are due. The work is skipped only if none is."""
        return super().when(_anywhere(due), lambda: select(due, compute(), otherwise), otherwise)

    def auction(self, weights: Weights) -> Matching:
        if not self.kernel:
            return parallel_auction(weights, anywhere=_anywhere)
        from todg_jax.backends.batched.warp_auction import kernel_auction

        return kernel_auction(weights)

    def rows(self, slots: int) -> int:
        return slots + -slots % BLOCK

    def reach(self, window: int, percentiles: bool) -> int:
        """A piece is looked up when it is served, at the end of that slot's block."""
        return self.rows(window if percentiles else 2 * window) + BLOCK

    def map(self, function: Callable[[Array], T], stack: Array) -> T:
        return jax.vmap(function, axis_name=LANES)(stack)

    def open_ledger(self, network: Network, rows: int, percentiles: bool) -> ledger.Ledger:
        return ledger.open_ledger(network, rows)

    def until(
        self, slots: Whole, block: Callable[[Progress, T], tuple[Progress, T]], at: Progress, own: T
    ) -> tuple[Progress, T]:
        """`vmap` traces a loop anew until it knows which values differ between lanes, and then once
        more. Here all but the draws differ from the start, and `jit` keeps the first trace."""
        always = lax.axis_index(LANES) >= 0
        apart, own = jax.tree.map(lambda x: lax.select(always, x, x), (at, own))
        apart = apart._replace(state=apart.state._replace(draws=at.state.draws))
        return super().until(_longest(slots), jax.jit(block), apart, own)

    def play_block(self, task: Task, at: Progress, nothing: Counts) -> tuple[Progress, Counts]:
        """Play a whole block, even past a run's end. Then settle and measure its slots at once."""
        network = task.network

        def play(before: State, _: None) -> tuple[State, tuple[Departures, Slot]]:
            after, events = task.play(before)
            slot = Slot.of(before, events, after, Delivered(None, None, None))  # type: ignore[arg-type]
            return after, (
                Departures.of(before, events),
                slot._replace(seen=slot.seen.replace(network=None)),
            )

        after, (left, slots) = lax.scan(play, at.state, length=BLOCK)
        inside = left.slot < task.slots
        counted = inside & (left.slot >= task.warmup)
        left = left._replace(served=jnp.where(inside[:, None], left.served, 0))
        if left.local is not None:
            left = left._replace(local=jnp.where(inside[:, None], left.local, 0))
        marks = after.devices.marks, after.vms.marks
        book, delivered, histogram, overrun = ledger.settle(
            network, at.ledger, left, *marks, nothing.histogram, counted, _longest
        )
        slots = slots._replace(delivered=delivered)

        def measure(slot: Slot, counted: Flag) -> Tally:
            slot = slot._replace(seen=slot.seen.replace(network=network))
            return Tally.of(task.measures, slot, task.slots, task.warmup).only_if(counted)

        history = at.history
        if history is not None:
            write = functools.partial(_write_rows, left.slot[0])
            history = jax.tree.map(write, history, History.of(slots, network))
        fault = Fault.WINDOW.if_(overrun) | Fault.MATCHER.if_(
            (inside & ~slots.matching.converged).any()
        )
        tally = jax.vmap(measure)(slots, counted).folded()
        return Progress(after, book, at.fault | fault, history), Counts(tally, histogram)


def _write_rows(start: Whole, table: Array, rows: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(table, rows.astype(table.dtype), start, 0)
