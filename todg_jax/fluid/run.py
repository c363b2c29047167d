"""One run of the fluid model: its slots, the ledger that follows them, and its measures."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from todg_jax._loops import Loops
from todg_jax._sums import TreeSum
from todg_jax._types import Flag, Histogram, PerDevice, Tree, Whole
from todg_jax.core.distribution import distribution
from todg_jax.core.job import Program
from todg_jax.core.measure import Tally
from todg_jax.core.result import Fault
from todg_jax.core.run import Run, Sample, Setup
from todg_jax.core.warmup import Levels
from todg_jax.fluid.examined import ExaminedPolicy
from todg_jax.fluid.ledger import blocks, walk
from todg_jax.fluid.ledger.pieces import Delivered, Departures
from todg_jax.fluid.measures import BUILT_IN, TRAFFIC, on_time
from todg_jax.fluid.network import Network
from todg_jax.fluid.record import History, Slot
from todg_jax.fluid.result import ON_TIME
from todg_jax.fluid.slot import Setting, State, first_state, play_slot


def ledger_rows(program: Program, loops: Loops) -> int:
    """Count the rows that follow a wait of `window` slots in each queue.

    With percentiles they follow that wait in both queues together.
    """
    if loops.block is None:
        return program.window
    # The ledger of blocks looks a piece up when it is served, at the end of that slot's block.
    longest = program.window if program.percentiles else 2 * program.window
    return loops.whole_blocks(longest) + loops.block


class Watched(NamedTuple):
    """The system between two slots, with all that watches it."""

    system: State
    ledger: Tree
    """It is of the kind that suits the backend."""
    recent_delays: Histogram | None
    """The amounts served with each delay in this block, if percentiles are measured."""
    delays: TreeSum | None
    """The same for all the measured blocks before."""
    fault: Whole


class FluidRun(Run):
    """The serial backend follows the data slot by slot, and the batched one block by block."""

    built_in = BUILT_IN
    examiner = ExaminedPolicy
    network: Network

    def __init__(self, setup: Setup, network: Network) -> None:
        super().__init__(setup, network)
        self._deadlines = jax.tree.map(jnp.asarray, self.scenario.deadlines)
        delta = jnp.int32(setup.clock.delta)
        setting = Setting(self.scenario, network, self.examined, setup.match, delta)
        # `jit` lets the slot be traced once, for both its shapes and the loop.
        self._play_slot = jax.jit(lambda state: play_slot(setting, state), inline=True)

    def start(self, seed: Whole) -> Watched:
        program = self.setup.program
        network = self.network
        rows = ledger_rows(program, network.loops)
        system = first_state(self.scenario, network, self.examined.init(network), seed, rows)
        return Watched(system, None, None, None, jnp.int32(0))

    def opened(self, state: Watched) -> Watched:
        program = self.setup.program
        rows = state.system.devices.marks.window
        if self.setup.loops.block is None:
            by_piece = program.percentiles or self._deadlines is not None
            state = state._replace(ledger=walk.open_ledger(self.network, rows, by_piece))
        else:
            state = state._replace(ledger=blocks.open_ledger(self.network, rows))
        if not program.percentiles:
            return state
        histogram = jnp.zeros((self.network.types, program.window))
        return state._replace(recent_delays=histogram, delays=TreeSum.zeros_like(histogram))

    def example(self, state: Watched) -> Sample:
        """The ledger is long to trace, and only the shapes of its answers matter here."""
        after, events = self._play_slot(state.system)
        delivered = Delivered.nothing(after.devices.backlog, self._deadlines is not None)
        slot = Slot.of(state.system, events, after, delivered, jnp.zeros(()))
        return self.sample(slot, events.seen.slot)

    def step(self, state: Watched, now: Whole) -> tuple[Watched, Slot]:
        before = state.system
        after, events = self._play_slot(before)
        ledger, delivered, recent_delays = walk.follow(
            state.ledger, before, events, after, state.recent_delays, self._deadlines
        )
        fault = state.fault | Fault.MATCHER.if_(~events.matching.converged)
        slot = Slot.of(before, events, after, delivered, self.progress(now))
        return Watched(after, ledger, recent_delays, state.delays, fault), slot

    def play_block(self, state: Watched, slots: Array) -> tuple[Watched, Sample]:
        """Play the whole block first. Then settle and measure all its slots at once."""
        played: Tree
        after, played = lax.scan(self._step_unwatched, state.system, slots)
        departures, records = played
        inside = slots < self.slots
        departures = departures._replace(served=jnp.where(inside[:, None], departures.served, 0))
        if departures.local is not None:
            departures = departures._replace(local=jnp.where(inside[:, None], departures.local, 0))
        ledger, delivered, recent_delays, overrun = blocks.settle(
            self.network,
            state.ledger,
            departures,
            after.devices.marks,
            after.vms.marks,
            state.recent_delays,
            counted=inside & (slots >= self.warmup),
            deadlines=self._deadlines,
            longest=self.setup.loops.longest,
        )
        unmatched = (inside & ~records.matching.converged).any()
        fault = state.fault | Fault.WINDOW.if_(overrun) | Fault.MATCHER.if_(unmatched)

        def sample(slot: Slot, delivered: Delivered, now: Whole) -> Sample:
            seen = slot.seen.replace(network=self.network)
            slot = slot._replace(seen=seen, delivered=delivered, progress=self.progress(now))
            return self.sample(slot, now)

        samples = jax.vmap(sample)(records, delivered, slots)
        return Watched(after, ledger, recent_delays, state.delays, fault), samples

    def _step_unwatched(self, before: State, now: Whole) -> tuple[State, tuple[Departures, Slot]]:
        """Play a slot. Its record leaves out the network, and what is not known yet."""
        after, events = self._play_slot(before)
        slot = Slot.of(before, events, after, None, None)  # type: ignore[arg-type]
        slot = slot._replace(seen=slot.seen.replace(network=None))
        return after, (Departures.of(before, events), slot)

    def in_lanes(self, state: Watched, set_apart: Callable[[Tree], Tree]) -> Watched:
        """All but the draws will differ. Those hold the slot, which is the same in every lane."""
        apart = set_apart(state)
        return apart._replace(system=apart.system._replace(draws=state.system.draws))

    def levels(self, slot: Slot, progress: Array) -> Levels:
        return Levels(
            backlog=slot.backlog.sum() + slot.server_backlog.sum(),
            finished=slot.delivered.amount.sum(),
            delay_sum=slot.delivered.delay_sum.sum(),
            progress=progress,
        )

    def entry(self, slot: Slot) -> History:
        return History.of(slot)

    def after_block(self, state: Watched, tally: Tally) -> Watched:
        arrived = tally.combined(self.measures, TRAFFIC, 1).arrived
        blurred = _out_of_digits(self.network, state.system, arrived)
        state = state._replace(fault=state.fault | Fault.PRECISION.if_(blurred))
        if state.delays is None or state.recent_delays is None:
            return state
        # A serial block counts its delays also when it lies in the warm-up.
        measured = jnp.where(state.system.draws.slot > self.warmup, state.recent_delays, 0)
        return state._replace(
            recent_delays=jnp.zeros_like(measured), delays=state.delays.plus(measured)
        )

    def faults(self, state: Watched) -> Whole:
        return state.fault | Fault.WINDOW.if_(state.system.overrun < self.slots)

    def is_broken(self, state: Watched) -> Flag:
        return jnp.isnan(state.system.devices.backlog.sum() + state.system.vms.backlog.sum())

    def memory(self, state: Watched) -> Tree:
        return state.system.policy

    def draws(self, state: Watched) -> Tree:
        draws = state.system.draws
        return draws.states, draws.arrivals, draws.service, draws.send_limit

    def kept(self, state: Watched) -> Histogram | None:
        if state.delays is None:
            return None
        return state.delays.shaped_like(state.recent_delays)

    def report(self, tally: Tally, kept: Histogram | None) -> tuple[dict[str, Array], Whole]:
        given = {"delay_bound": jnp.max(self.examined.delay_bounds(self.network))}
        if kept is not None:
            given |= distribution(kept, self.setup.loops)
        values = self.values(tally, given)
        fault = self._beyond_the_window(values["device_delay_max"])
        if kept is None:
            del values["device_delay_max"]
        # A user's own measure of that name keeps it.
        if self._deadlines is not None and values.keys().isdisjoint(ON_TIME):
            traffic = tally.combined(self.measures, TRAFFIC, 1)
            values |= on_time(traffic, self.network)
        return values, fault

    def _beyond_the_window(self, longest: PerDevice) -> Whole:
        """Return the fault of delays that the histogram, or the test of a deadline, has missed."""
        program = self.setup.program
        missed = program.percentiles & (longest > program.window)
        if self._deadlines is not None and self.setup.loops.block is None:
            missed |= (self._deadlines >= program.window) & (longest > self._deadlines)
        return Fault.WINDOW.if_(missed.any())


def _out_of_digits(network: Network, system: State, arrived: Array) -> Flag:
    """Tell whether all that reached some device in a block is lost beside its queues' positions."""
    vms = system.vms.tail.high.reshape(network.servers, network.types).max(0)
    position = jnp.maximum(system.devices.tail.high, network.per_device(vms))
    # A position has twice a float's digits, and its last two bits are noise.
    resolution = 4 * jnp.finfo(arrived.dtype).eps ** 2 * position
    return ((arrived > 0) & (arrived < resolution)).any()
