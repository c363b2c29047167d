"""The seam between the engine and the hardware."""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, TypeVar

from jax import Array, lax

from todg_jax._loops import Loops
from todg_jax._types import Histogram, Tree, Whole
from todg_jax.core.measure import Measure, Tally
from todg_jax.fluid.network import Network
from todg_jax.fluid.result import History
from todg_jax.fluid.slot import Events, State
from todg_jax.matching.matchers import Solvers

T = TypeVar("T")


class Task(NamedTuple):
    """One run: what is simulated, what is measured, and for how long."""

    play: Callable[[State], tuple[State, Events]]
    """`play_slot` in the run's setting."""
    network: Network
    measures: Sequence[Measure]
    slots: Whole
    warmup: Whole


class Progress(NamedTuple):
    """How far a run has come."""

    state: State
    ledger: Tree
    fault: Whole
    history: History | None


class Counts(NamedTuple):
    """What was measured over some slots."""

    tally: Tally
    histogram: Histogram | None


class Backend(Loops, Solvers, abc.ABC):
    """One form of a run. All forms compute the same model, with `play_slot`."""

    name: ClassVar[str]

    @abc.abstractmethod
    def rows(self, slots: int) -> int:
        """The rows that a table needs to record so many slots."""

    @abc.abstractmethod
    def reach(self, window: int, percentiles: bool) -> int:
        """The rows that the ledger needs to follow a wait of `window` slots in each queue, or
        with percentiles in both together."""

    @abc.abstractmethod
    def map(self, function: Callable[[Array], T], stack: Array) -> T:
        """`function` of each item of a stack."""

    @abc.abstractmethod
    def open_ledger(self, network: Network, rows: int, percentiles: bool) -> Tree:
        """The ledger before slot 0."""

    def until(
        self, slots: Whole, block: Callable[[Progress, T], tuple[Progress, T]], at: Progress, own: T
    ) -> tuple[Progress, T]:
        """Apply `at, own = block(at, own)` until so many slots are played."""

        def next_block(carry: tuple[Progress, T]) -> tuple[Progress, T]:
            return block(*carry)

        return lax.while_loop(lambda now: now[0].state.draws.slot < slots, next_block, (at, own))

    @abc.abstractmethod
    def play_block(self, task: Task, at: Progress, nothing: Counts) -> tuple[Progress, Counts]:
        """Play some more slots, and count those of them that are measured."""
