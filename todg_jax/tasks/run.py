"""One run of whole tasks: its slots, its measures, and the record of each task."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from todg_jax._types import Histogram, Tree, Whole
from todg_jax.core.distribution import distribution
from todg_jax.core.measure import Tally
from todg_jax.core.run import Run, Sample, Setup
from todg_jax.core.warmup import Levels
from todg_jax.tasks.examined import ExaminedPolicy
from todg_jax.tasks.measures import BUILT_IN
from todg_jax.tasks.result import History
from todg_jax.tasks.scenario import Network, TaskScenario
from todg_jax.tasks.slot import Setting, Slot, State, first_state, play_slot

WINDOW_PER_ROW = 128
"""The part of `window` that one row of the table takes, so that the default gives 16 rows."""


def table_rows(scenario: TaskScenario, window: int) -> int:
    """Count the rows of the table. A device gains at most one task a slot, for one deadline."""
    return min(max(window // WINDOW_PER_ROW, 1), scenario.longest_deadline + scenario.late_sharer)


class Endings(NamedTuple):
    """How each task ended, in flat tables of (the slot in which it entered, its device)."""

    delay: Array
    dropped: Array
    energy: Array


class Watched(NamedTuple):
    """The system between two slots, with all that watches it."""

    system: State
    delays: Array | None
    """With percentiles, the finished tasks in a flat table of (type, delay - 1)."""
    endings: Endings | None
    fault: Whole


class TaskRun(Run):
    """A run goes on after `slots`, without arrivals, until every task has ended."""

    built_in = BUILT_IN
    examiner = ExaminedPolicy
    scenario: TaskScenario
    network: Network

    def __init__(self, setup: Setup, network: Network) -> None:
        super().__init__(setup, network)
        self._setting = Setting(
            self.scenario, network, self.examined, setup.match, self.slots, self.warmup
        )

    @property
    def end(self) -> Whole:
        return self.slots + self.scenario.extra_slots

    @property
    def recorded_slots(self) -> int:
        if not self.setup.program.recorded_slots:
            return 0
        return self.setup.program.recorded_slots + self.scenario.extra_slots

    def start(self, seed: Whole) -> Watched:
        rows = table_rows(self.scenario, self.setup.program.window)
        system = first_state(self._setting, seed, rows, recorded=self.recorded_slots > 0)
        return Watched(system, None, None, jnp.int32(0))

    def opened(self, state: Watched) -> Watched:
        if self.setup.program.percentiles:
            bins = self.network.types * self.scenario.longest_deadline
            state = state._replace(delays=jnp.zeros(bins, jnp.int32))
        if self.recorded_slots:
            whole = jnp.zeros(self.recorded_slots * self.network.devices, jnp.int32)
            state = state._replace(endings=Endings(whole, whole, whole.astype(float)))
        return state

    def step(self, state: Watched, now: Whole) -> tuple[Watched, Slot]:
        system, slot = play_slot(self._setting, state.system)
        table = system.table
        delay, dropped, rows = slot.fates

        def add(totals: Array, index: Array, values: Array) -> Array:
            return self.setup.loops.add_at(totals, index, values, rows)

        delays = endings = None
        if state.delays is not None:
            first_bin = jnp.array(self.network.device_type) * self.scenario.longest_deadline
            counts = (delay > 0) & ~dropped & (table.born >= self.warmup)
            delays = add(state.delays, first_bin + delay - 1, counts)
        if state.endings is not None:
            entry = table.entered * self.network.devices + jnp.arange(self.network.devices)
            values = Endings(delay, dropped, jnp.where(delay > 0, table.joules, 0))
            endings = jax.tree.map(lambda old, new: add(old, entry, new), state.endings, values)
        # A batch may play on past a run's end, where a replayed process has run out.
        fault = state.fault | jnp.where(now < self.end, slot.fault, 0)
        return Watched(system, delays, endings, fault), slot

    def sample(self, slot: Slot, now: Whole) -> Sample:
        """The slots after the last arrival count for sums, and for no other measure of a user's."""
        sample = super().sample(slot, now)
        during = sample.tally.only_if(now < self.slots)
        for place, measure in enumerate(self.measures):
            if measure not in BUILT_IN and measure.combine == "mean":
                sample.tally.sums[place] = during.sums[place]
            elif measure not in BUILT_IN and place in during.maxima:
                sample.tally.maxima[place] = during.maxima[place]
        return sample

    def in_lanes(self, state: Watched, set_apart: Callable[[Tree], Tree]) -> Watched:
        apart = set_apart(state)
        return apart._replace(system=apart.system._replace(draws=state.system.draws))

    def levels(self, slot: Slot, progress: Array) -> Levels:
        outcome = slot.outcome
        return Levels(slot.alive.sum(), outcome.finished.sum(), outcome.delay_sum.sum(), progress)

    def entry(self, slot: Slot) -> tuple[Array, ...]:
        return slot.arrival.present, slot.arrival.born, slot.arrival.size, slot.place

    def history(self, entries: tuple[Array, ...], state: Watched) -> History:
        assert state.endings is not None
        delay, dropped, energy = (flat.reshape(entries[0].shape) for flat in state.endings)
        history = History(*entries, delay=delay, dropped=dropped > 0, energy=energy)  # type: ignore[misc]
        entering = self.setup.program.recorded_slots + self.scenario.longest_lag
        return jax.tree.map(lambda table: table[:entering], history)

    def faults(self, state: Watched) -> Whole:
        return state.fault

    def memory(self, state: Watched) -> Tree:
        return state.system.policy

    def draws(self, state: Watched) -> Tree:
        draws = state.system.draws
        return draws.states, draws.arrivals, draws.service, draws.send_limit

    def kept(self, state: Watched) -> Histogram | None:
        if state.delays is None:
            return None
        return state.delays.reshape(self.network.types, -1).astype(float)

    def report(self, tally: Tally, kept: Histogram | None) -> tuple[dict[str, Array], Whole]:
        given = {} if kept is None else distribution(kept, self.setup.loops)
        return self.values(tally, given), jnp.int32(0)
