"""The seam between the engine and the hardware."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeVar

from jax import Array, lax

from todg_jax._loops import Loops
from todg_jax._types import Tree, Whole
from todg_jax.core.measure import Tally
from todg_jax.core.run import Run
from todg_jax.matching.matchers import Solvers

T = TypeVar("T")


class Progress(NamedTuple):
    """How far a run has come."""

    now: Whole
    """The next slot to be played."""
    state: Tree
    history: Tree | None


Block = Callable[[Progress, T], tuple[Progress, T]]
"""Plays some more slots, and adds them to some totals."""


class Backend(Loops, Solvers, abc.ABC):
    """One form of the loop over slots. All forms compute the same thing, for any model."""

    name: ClassVar[str]

    @abc.abstractmethod
    def map(self, function: Callable[[Array], T], stack: Array) -> T:
        """Apply `function` to each item of a stack."""

    def until_end(self, run: Run, block: Block[T], at: Progress, totals: T) -> tuple[Progress, T]:
        """Apply `at, totals = block(at, totals)` until the run has ended."""
        return self._until(run.end, block, at, totals)

    def _until(self, end: Whole, block: Block[T], at: Progress, totals: T) -> tuple[Progress, T]:
        def next_block(carry: tuple[Progress, T]) -> tuple[Progress, T]:
            return block(*carry)

        return lax.while_loop(lambda carry: carry[0].now < end, next_block, (at, totals))

    @abc.abstractmethod
    def play_block(self, run: Run, at: Progress, nothing: Tally) -> tuple[Progress, Tally]:
        """Play some more slots, and tally those that are measured. `nothing` is an empty tally."""
