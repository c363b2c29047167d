"""The batched backend."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from todg_jax._arrays import select, write_rows
from todg_jax._types import Flag, Tree, Weights, Whole
from todg_jax.core.backend import Backend, Block, Progress
from todg_jax.core.measure import Tally
from todg_jax.core.run import Run
from todg_jax.matching.auction import parallel_auction
from todg_jax.matching.result import Matching
from todg_jax.matching.stations import StationWeights, parallel_station_auction

T = TypeVar("T")

BLOCK = 32
"""The slots that are played at a time. A model may do some of its work once for all of them."""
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


@dataclasses.dataclass(frozen=True)
class Batched(Backend):
    """Many runs in lock step."""

    kernel: bool
    """Whether an auction is one Warp kernel, and not rounds of plain XLA."""
    replay: bool = True
    """Whether a whole program is compiled with `REPLAY_OPTIONS`."""

    name = "batched"
    block = BLOCK

    def stored(self, compute: Callable[[], T]) -> T:
        """Keep a result, which XLA would otherwise compute again in each kernel that uses it."""
        return lax.optimization_barrier(compute())

    def when(self, due: Flag, compute: Callable[[], T], otherwise: T) -> T:
        """Skip some work only if it is due in no lane. Lanes may differ in when they are due."""
        anywhere = self._anywhere(due)
        return super().when(anywhere, lambda: select(due, compute(), otherwise), otherwise)

    def auction(self, weights: Weights) -> Matching:
        if not self.kernel:
            return parallel_auction(weights, anywhere=self._anywhere)
        # Warp is optional, and slow to import.
        from todg_jax.backends.batched.warp_auction import kernel_auction

        return kernel_auction(weights)

    def station_auction(self, weights: StationWeights) -> Matching:
        return parallel_station_auction(weights, anywhere=self._anywhere)

    def longest(self, count: Whole) -> Whole:
        """Share one bound among all lanes, or `vmap` copies a loop's whole state on each trip."""
        return lax.pmax(count, LANES)

    def _anywhere(self, flag: Flag) -> Flag:
        return self.longest(flag.astype(jnp.int32)) > 0

    def map(self, function: Callable[[Array], T], stack: Array) -> T:
        return jax.vmap(function, axis_name=LANES)(stack)

    def until_end(self, run: Run, block: Block[T], at: Progress, totals: T) -> tuple[Progress, T]:
        """Play until the longest run of the batch has ended.

        `vmap` traces a loop anew until it knows which values differ between lanes, and then once
        more. Here they are set apart from the start, and `jit` keeps the first trace.
        """
        always = lax.axis_index(LANES) >= 0

        def set_apart(tree: Tree) -> Tree:
            return jax.tree.map(lambda leaf: lax.select(always, leaf, leaf), tree)

        at = Progress(at.now, run.in_lanes(at.state, set_apart), set_apart(at.history))
        return self._until(self.longest(run.end), jax.jit(block), at, set_apart(totals))

    def play_block(self, run: Run, at: Progress, nothing: Tally) -> tuple[Progress, Tally]:
        """Play a whole block, even past a run's end, and count only the slots that are measured."""
        slots = at.now + jnp.arange(BLOCK, dtype=jnp.int32)
        state, samples = run.play_block(at.state, slots)
        counted = (slots >= run.warmup) & (slots < run.end)
        tally = jax.vmap(Tally.only_if)(samples.tally, counted).folded()
        history = jax.tree.map(functools.partial(write_rows, at.now), at.history, samples.entry)
        return Progress(at.now + BLOCK, state, history), tally
