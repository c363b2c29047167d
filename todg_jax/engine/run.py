"""One run: the loop over blocks of slots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from todg_jax._tracing import is_real, short_tracing_errors
from todg_jax._types import Flag, Tree, Whole
from todg_jax.core.backend import Backend, Counts, Progress, Task
from todg_jax.core.measure import Slot, Tally
from todg_jax.core.warmup import Unsettled
from todg_jax.engine.job import Clock, Inputs, Program
from todg_jax.fluid.ledger.pieces import Delivered
from todg_jax.fluid.measures import BUILT_IN, distribution
from todg_jax.fluid.network import Network
from todg_jax.fluid.result import Fault, History, Result
from todg_jax.fluid.slot import Setting, State, first_state, play_slot
from todg_jax.matching.matchers import solver
from todg_jax.world.world import network_of

_SHOW_NAN = ("utility", "paper_utility", "backlog", "delay_mean", "delay_bound")


class _Totals(NamedTuple):
    """Slots are summed plainly within a block, and blocks with Kahan's compensation.

    All the sums are in one vector, which makes a far smaller program than one for each.
    """

    sums: Array
    lost: Array
    """What rounding has left out of them."""
    maxima: Tree

    @classmethod
    def of(cls, counts: Counts) -> "_Totals":
        sums, _ = ravel_pytree((counts.tally.sums, counts.histogram))
        return cls(sums, jnp.zeros_like(sums), counts.tally.maxima)

    def plus(self, block: "_Totals") -> "_Totals":
        added = block.sums + self.lost
        sums = self.sums + added
        lost = jnp.where(jnp.isinf(sums), 0, added - (sums - self.sums))
        return _Totals(sums, lost, jax.tree.map(jnp.maximum, self.maxima, block.maxima))

    def shaped_as(self, counts: Counts) -> Counts:
        sums, histogram = ravel_pytree((counts.tally.sums, counts.histogram))[1](self.sums)
        return Counts(Tally(sums, self.maxima), histogram)


def _out_of_digits(network: Network, state: State, block: Counts) -> Flag:
    """Whether all that reached some device in a block is lost beside its queues' positions."""
    vms = state.vms.tail.high.reshape(network.servers, network.types).max(0)
    position = jnp.maximum(state.devices.tail.high, network.per_device(vms))
    arrived = block.tally.sums[0].arrived
    return ((arrived > 0) & (arrived < 4 * jnp.finfo(arrived.dtype).eps ** 2 * position)).any()


def _play(
    program: Program, backend: Backend, task: Task, start: State
) -> tuple[Counts, Whole, History | None]:
    """Play a run to its end. Returns what was measured, the faults and the history."""
    network = task.network

    def example() -> tuple[Tally, History]:
        after, events = task.play(start)
        slot = Slot.of(start, events, after, Delivered(*[start.devices.backlog] * 3))
        return Tally.of(task.measures, slot, task.slots, task.warmup), History.of(slot, network)

    tally, entry = jax.eval_shape(example)
    rows = program.recorded_slots and backend.rows(program.recorded_slots)
    history = jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), entry) if rows else None
    histogram = jnp.zeros((network.types, program.window)) if program.percentiles else None
    nothing = Counts(jax.tree.map(jnp.zeros_like, tally).only_if(False), histogram)

    def block(at: Progress, totals: _Totals) -> tuple[Progress, _Totals]:
        at, counts = backend.play_block(task, at, nothing)
        blurred = Fault.PRECISION.if_(_out_of_digits(network, at.state, counts))
        return at._replace(fault=at.fault | blurred), totals.plus(_Totals.of(counts))

    ledger = backend.open_ledger(network, start.devices.marks.window, program.percentiles)
    at = Progress(start, ledger, jnp.int32(0), history)
    at, totals = backend.until(task.slots, block, at, _Totals.of(nothing))
    history = jax.tree.map(lambda table: table[: program.recorded_slots], at.history)
    return (
        totals.shaped_as(nothing),
        at.fault | Fault.WINDOW.if_(at.state.overrun < task.slots),
        history,
    )


def _measure(
    program: Program, backend: Backend, inputs: Inputs, seed: Whole, clock: Clock
) -> Result:
    scenario, policy, own = inputs
    network = network_of(scenario).replace(loops=backend)
    match = solver(program.matcher, scenario.servers, backend)
    measures = (*BUILT_IN, *own, *[Unsettled()] * program.finds_warmup)
    slots, warmup, delta = map(jnp.int32, clock)
    setting = Setting(scenario, network, policy, match, delta)
    # `jit` lets the slot be traced once, for both its shapes and the loop.
    play = jax.jit(lambda state: play_slot(setting, state), inline=True)
    task = Task(play, network, measures, slots, warmup)
    rows = backend.reach(program.window, program.percentiles)
    start = first_state(scenario, network, policy.init(network), seed, rows)
    counts, fault, history = backend.stored(lambda: _play(program, backend, task, start))

    given = {"delay_bound": jnp.max(policy.delay_bounds(network)), "warmup_slots": warmup}
    given |= {} if counts.histogram is None else distribution(counts.histogram, backend)
    values = counts.tally.report(measures, network, slots - warmup, given)
    if program.percentiles:
        fault |= Fault.WINDOW.if_(values["delay_max"] > program.window)
    else:
        del values["device_delay_max"]
    checked = jax.tree.leaves((policy, network, [values[name] for name in _SHOW_NAN]))
    nan = jnp.isnan(ravel_pytree([leaf for leaf in checked if is_real(leaf)])[0]).any()
    fault |= Fault.NAN.if_(nan)
    return Result.of(values, seed, fault, history)


def run(program: Program, backend: Backend, inputs: Inputs, seed: Whole, clock: Clock) -> Result:
    """Simulate one seed."""
    # On a GPU a matrix product would otherwise keep only 10 bits of each factor.
    precision = jax.config.values["jax_default_matmul_precision"] or "highest"
    with short_tracing_errors(), jax.default_matmul_precision(precision):
        if not program.finds_warmup:
            return _measure(program, backend, inputs, seed, clock)

        def one_pass(warmup: Whole, _: None) -> tuple[Whole, Result]:
            result = _measure(program, backend, inputs, seed, clock._replace(warmup=warmup))
            asked = dict(result.asked)
            unsettled = jnp.nan_to_num(asked.pop(Unsettled.name))
            return jnp.int32(jnp.round(unsettled * clock.slots)), result.replace(asked=asked)

        passes = lax.scan(one_pass, jnp.int32(0), length=2)[1]
        return jax.tree.map(lambda both: both[1], passes)
