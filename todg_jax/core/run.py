"""One run of a model, as a backend sees it: a first state, a step, and what is measured."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from todg_jax._loops import Loops
from todg_jax._types import Flag, Tree, Whole
from todg_jax.core.examined import Examined
from todg_jax.core.job import Clock, Inputs, Program
from todg_jax.core.measure import Measure, Tally
from todg_jax.core.result import Fault
from todg_jax.core.spelling import is_built_in
from todg_jax.core.warmup import Levels, Unsettled
from todg_jax.matching.matchers import Solve


class Setup(NamedTuple):
    """All that stays the same throughout a run."""

    inputs: Inputs
    program: Program
    clock: Clock
    loops: Loops
    """The backend's forms of loops."""
    match: Solve
    """The user's matcher, in the backend's form."""


class Sample(NamedTuple):
    """What is kept of one slot."""

    tally: Tally
    entry: Tree | None
    """The slot's row of the history, if the run is recorded."""


class Run(abc.ABC):
    """The dynamics of a model. The engine makes one while it traces a program.

    A model defines `start`, `step` and `levels`, and lists its measures. Every method is traced.
    A batch may play past the end of a run, so results come from the measures, which ignore that.
    """

    built_in: Sequence[Measure] = ()
    """The measures of every run."""
    examiner: ClassVar[type[Examined]] = Examined
    """What checks the answers of a user's policy."""

    def __init__(self, setup: Setup, network: Tree) -> None:
        self.setup = setup
        self.network = network
        self.scenario, self.policy, own = setup.inputs
        self.examined: Any = self.policy
        """The policy as a slot calls it. Only a user's own is checked."""
        if not is_built_in(type(self.policy)):
            self.examined = self.examiner(self.policy)
        self.slots = jnp.int32(setup.clock.slots)
        self.warmup = jnp.int32(setup.clock.warmup)
        self.measures = (*self.built_in, *own)

    @property
    def end(self) -> Whole:
        """The number of slots that are played. A model may go on after `slots`."""
        return self.slots

    @property
    def recorded_slots(self) -> int:
        """The rows of the history, or 0 if the run is not recorded."""
        return self.setup.program.recorded_slots

    @abc.abstractmethod
    def start(self, seed: Whole) -> Tree:
        """Return the state before slot 0."""

    @abc.abstractmethod
    def step(self, state: Tree, now: Whole) -> tuple[Tree, Tree]:
        """Play slot `now`. Return the next state, and the slot as measures will see it."""

    @abc.abstractmethod
    def levels(self, slot: Tree, progress: Array) -> Levels:
        """Return the quantities from which `warmup="auto"` judges that a run has settled."""

    def opened(self, state: Tree) -> Tree:
        """Add large empty tables to the first state. Made here, they need not be copied."""
        return state

    def example(self, state: Tree) -> Sample:
        """Return any sample. Only its shapes are used."""
        return self.play(state, jnp.int32(0))[1]

    def history(self, entries: Tree, state: Tree) -> Tree:
        """Return the history of a recorded run, from its stacked entries and its last state."""
        return entries

    def entry(self, slot: Tree) -> Tree:
        """Return a slot's row of the history."""
        return slot

    def progress(self, now: Whole) -> Array:
        """Return the share of the measured slots that came before slot `now`."""
        return (now - self.warmup) / (self.slots - self.warmup)

    def sample(self, slot: Tree, now: Whole) -> Sample:
        """Measure a slot, and record it if the run is recorded."""
        tally = Tally.of(self.measures, slot, now == self.slots - 1)
        if self.setup.program.finds_warmup:
            levels = self.levels(slot, self.progress(now))
            tally.sums[len(self.measures)] = Unsettled().sample(levels)
        if not self.recorded_slots:
            return Sample(tally, None)
        return Sample(tally, self.entry(slot))

    def play(self, state: Tree, now: Whole) -> tuple[Tree, Sample]:
        """Play and sample one slot."""
        state, slot = self.step(state, now)
        return state, self.sample(slot, now)

    def play_block(self, state: Tree, slots: Array) -> tuple[Tree, Sample]:
        """Play some consecutive slots in lock step with other runs, and stack their samples."""
        return lax.scan(self.play, state, slots)

    def in_lanes(self, state: Tree, set_apart: Callable[[Tree], Tree]) -> Tree:
        """Apply `set_apart` to the parts of a first state that will differ within a batch.

        This is optional, and only spares `vmap` from tracing the loop again to find them.
        """
        return state

    def after_block(self, state: Tree, tally: Tally) -> Tree:
        """Do what is needed only now and then. `tally` is that of the block's measured slots."""
        return state

    def faults(self, state: Tree) -> Whole:
        """Return the `Fault` bits of the run, from its last state."""
        return jnp.int32(0)

    def is_broken(self, state: Tree) -> Flag:
        """Tell whether a NaN, or a choice that does not exist, has spoilt the run by now."""
        return self.faults(state) & (Fault.NAN | Fault.CHOICE).value > 0

    def memory(self, state: Tree) -> Tree:
        """Return the part of a state that is the policy's own."""
        return None

    def draws(self, state: Tree) -> Tree:
        """Return the part of a state that the scenario's processes have drawn for the next slot."""
        return None

    def kept(self, state: Tree) -> Tree:
        """Return the part of the last state that `report` needs."""
        return None

    def report(self, tally: Tally, kept: Tree) -> tuple[dict[str, Array], Whole]:
        """Return the run's values by name, and the `Fault` bits that they reveal."""
        return self.values(tally, {}), jnp.int32(0)

    def values(self, tally: Tally, given: dict[str, Array]) -> dict[str, Array]:
        """Return the values of all measures, beside some that are `given`."""
        measures = self.measures
        if self.setup.program.finds_warmup:
            measures = (*measures, Unsettled())
        given = given | {"warmup_slots": self.warmup}
        return tally.report(measures, self.network, self.slots - self.warmup, given)
