"""The serial backend: one run at a time, as one kernel on one core."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from todg_jax._arrays import larger, round_up, row, with_row
from todg_jax._loops import FEW_GROUPS, Visit
from todg_jax._sums import LongSum
from todg_jax._tracing import traced_once
from todg_jax._types import Flag, Tree, Weights, Whole
from todg_jax.backends.serial import rows as used_rows
from todg_jax.backends.serial.auction import serial_auction
from todg_jax.backends.serial.hungarian import serial_hungarian
from todg_jax.backends.serial.kernel import largest, one_kernel
from todg_jax.backends.serial.stations import serial_station_auction
from todg_jax.backends.serial.vectors import NARROW_LANES, WIDE_LANES, cpu_lanes, without_remainder
from todg_jax.core.backend import Backend, Progress
from todg_jax.core.measure import Tally
from todg_jax.core.run import Run
from todg_jax.matching.result import Matching
from todg_jax.matching.stations import StationWeights

T = TypeVar("T")

BLOCK = 128
"""The slots that are summed plainly before their sum joins the run's compensated one."""
_LONGEST_FOLDED = 256
"""A longer vector would fold into too much code."""
COMPILER_OPTIONS = (
    # Level 3 unrolls the loops over devices whole, which compiles slower and leaves scalar code.
    ("xla_backend_optimization_level", 2),
    ("xla_cpu_prefer_vector_width", 512),
    # These three only shorten the compilation.
    ("xla_disable_hlo_passes", "while-loop-invariant-code-motion"),
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_parallel_codegen_split_count", 1),
)


@dataclasses.dataclass(frozen=True)
class Serial(Backend):
    """Loops take one term at a time: a kernel cannot hold a scatter or a large reduction."""

    kernel: bool = dataclasses.field(
        default_factory=lambda: os.environ.get("TODG_JAX_CPU_KERNEL") != "0"
    )
    """Whether the loop over slots is compiled as one kernel."""
    lanes: int = dataclasses.field(default_factory=cpu_lanes)
    """The devices that fill a vector. It changes the speed of a run, and never its result."""

    name = "serial"

    def stored(self, compute: Callable[[], T]) -> T:
        if self.kernel:
            return one_kernel(compute)
        return compute()

    def in_lanes(self, values: Array) -> Array:
        """Fill up to whole vectors, which spares what reads the values a scalar remainder."""
        return jnp.pad(values, (0, -len(values) % self.lanes))

    def in_vectors(self, compute: Callable[[], Array], columns: int) -> Array:
        if self.lanes == WIDE_LANES:
            # The padding that follows joins the loop, and masks take care of the remainder.
            return compute()
        return without_remainder(compute, columns, self)

    def when(self, due: Flag, compute: Callable[[], T], otherwise: T) -> T:
        return super().when(due, lambda: self.stored(compute), otherwise)

    def repeat(self, count: int, body: Callable[[Whole, T], T], value: T) -> T:
        return lax.fori_loop(0, count, body, value)

    def total(self, count: int, term: Callable[[Whole], Array]) -> Array:
        zeros = jnp.zeros_like(jax.eval_shape(term, jnp.int32(0)))
        return lax.fori_loop(0, count, lambda i, total: total + term(i), zeros)

    def over_rows(self, visit: Visit, table: Tree, rows: Whole) -> tuple[Tree, Tree, Tree]:
        return used_rows.over_rows(visit, table, rows, self)

    def add_at(self, totals: Array, index: Array, values: Array, rows: Whole) -> Array:
        return used_rows.add_at(totals, index, values, rows)

    def count(self, values: Array) -> Whole:
        """XLA splits a reduction of over 32 items into slow windows, so these are folded first."""
        if len(values) <= _LONGEST_FOLDED:
            parts = jnp.pad(values, (0, -len(values) % WIDE_LANES)).reshape(-1, WIDE_LANES)
            values = functools.reduce(jnp.add, parts)
        return super().count(values)

    def largest(self, values: Array) -> Whole:
        return largest(values)

    @traced_once(0)
    def sum_rows(self, table: Array) -> Array:
        """Add the rows in order, so that rows of zeros from padding change no bit."""
        zeros = jnp.zeros(table.shape[1:])
        start = LongSum(zeros, zeros)

        def add(i: Whole, total: LongSum) -> LongSum:
            return total.plus(row(table, i))

        return self.stored(lambda: lax.fori_loop(0, len(table), add, start).high)

    @traced_once(0, 3, 4)
    def pool(self, group: Array, values: Array, groups: int, greatest: bool) -> Array:
        """Take the values one by one, each against a vector of all the groups if those are few."""
        if groups > FEW_GROUPS:
            return used_rows.pool(group, values, groups, greatest)
        group = self.in_lanes(group)
        values = self.in_lanes(values)
        names = jnp.arange(round_up(groups, NARROW_LANES), dtype=jnp.int32)
        combine = larger if greatest else jnp.add

        def add(i: Whole, pooled: Array) -> Array:
            return combine(pooled, jnp.where(names == row(group, i), row(values, i), 0))

        return lax.fori_loop(0, len(group), add, jnp.zeros(len(names)), unroll=16)[:groups]

    @traced_once(0)
    def auction(self, weights: Weights) -> Matching:
        return serial_auction(weights, loops=self, lanes=self.lanes)

    def station_auction(self, weights: StationWeights) -> Matching:
        return serial_station_auction(weights, self)

    def hungarian(self, weights: Weights) -> Matching:
        return serial_hungarian(weights)

    def map(self, function: Callable[[Array], T], stack: Array) -> T:
        # Under a caller's `vmap` the kernel would gain scatters, so that becomes a loop too.
        @jax.custom_batching.sequential_vmap
        def in_turn(stack: Array) -> T:
            return self.stored(lambda: lax.map(function, stack))

        return in_turn(stack)

    def play_block(self, run: Run, at: Progress, nothing: Tally) -> tuple[Progress, Tally]:
        """Play a block that lies wholly before, or wholly after, the end of the warm-up."""
        measured = at.now >= run.warmup
        end = jnp.minimum(at.now + BLOCK, jnp.where(measured, run.end, run.warmup))

        def play(carry: tuple[Progress, Tally]) -> tuple[Progress, Tally]:
            (now, state, history), tally = carry
            state, sample = run.play(state, now)
            history = jax.tree.map(lambda rows, x: with_row(rows, now, x), history, sample.entry)
            return Progress(now + 1, state, history), tally.plus(sample.tally)

        at, tally = lax.while_loop(lambda carry: carry[0].now < end, play, (at, nothing))
        return at, tally.only_if(measured)
