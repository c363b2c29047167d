"""One run of any model: the loop over blocks of slots."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from todg_jax._sums import TreeSum
from todg_jax._tracing import is_real, short_tracing_errors
from todg_jax._types import Flag, Tree, Whole
from todg_jax.core.backend import Backend, Progress
from todg_jax.core.examined import Examined
from todg_jax.core.job import Clock, Inputs, Program
from todg_jax.core.measure import Tally
from todg_jax.core.model import model_of
from todg_jax.core.result import BaseResult, Fault
from todg_jax.core.run import Run, Setup
from todg_jax.core.warmup import Unsettled
from todg_jax.matching.matchers import solver


class Totals(NamedTuple):
    """The tally of a run so far. Slots are summed plainly within a block, and blocks with care."""

    sums: TreeSum
    maxima: Tree

    @classmethod
    def none_like(cls, tally: Tally) -> "Totals":
        """Return the totals of no slots."""
        nothing = tally.only_if(False)
        return cls(TreeSum.zeros_like(nothing.sums), nothing.maxima)

    def as_tally(self, like: Tally) -> Tally:
        return Tally(self.sums.shaped_like(like.sums), self.maxima)

    def plus(self, block: Tally) -> "Totals":
        maxima = jax.tree.map(jnp.maximum, self.maxima, block.maxima)
        return Totals(self.sums.plus(block.sums), maxima)


class Ending(NamedTuple):
    """What is left of a run when its last slot has been played."""

    tally: Tally
    kept: Tree
    fault: Whole
    history: Tree | None

    @classmethod
    def of(cls, run: Run, first: Tree, last: Tree, tally: Tally, entries: Tree) -> "Ending":
        """Close a run, from its first and last states and the stacked entries of its slots."""
        history = None
        if run.recorded_slots:
            entries = jax.tree.map(lambda table: table[: run.recorded_slots], entries)
            history = run.history(entries, last)
        fault = run.faults(last)
        if isinstance(run.examined, Examined):
            fault |= Fault.MEMORY.if_(gains_nan(run.memory(first), run.memory(last)))
        return cls(tally, run.kept(last), fault, history)


Play = Callable[[Run, Backend, Tree], Ending]
"""Plays a run from its first state to its end."""


def _play(run: Run, backend: Backend, state: Tree) -> Ending:
    """Play a run from its first state to its end."""
    state = run.opened(state)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: run.example(state)))
    nothing = blank.tally.only_if(False)
    rows = backend.whole_blocks(run.recorded_slots)
    history = jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), blank.entry)

    def block(at: Progress, totals: Totals) -> tuple[Progress, Totals]:
        at, tally = backend.play_block(run, at, nothing)
        return at._replace(state=run.after_block(at.state, tally)), totals.plus(tally)

    start = Progress(jnp.int32(0), state, history)
    end, totals = backend.until_end(run, block, start, Totals.none_like(nothing))
    return Ending.of(run, state, end.state, totals.as_tally(nothing), end.history)


def any_nan(tree: Tree) -> Flag:
    numbers, _ = ravel_pytree([leaf for leaf in jax.tree.leaves(tree) if is_real(leaf)])
    return jnp.isnan(numbers).any()


def gains_nan(before: Tree, after: Tree) -> Flag:
    """Tell whether an array of a policy's state holds a NaN, and held none before."""
    gained = jnp.asarray(False)
    for old, new in zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True):
        if is_real(jnp.asarray(new)):
            gained |= jnp.isnan(new).any() & ~jnp.isnan(old).any()
    return gained


def make_run(program: Program, backend: Backend, inputs: Inputs, clock: Clock) -> Run:
    """Return the dynamics of a job's model."""
    model = model_of(inputs.scenario)
    match = solver(program.matcher, inputs.scenario.servers, backend)
    network = model.network(inputs.scenario, backend)
    return model.run_type(Setup(inputs, program, clock, backend, match), network)


def _measure(
    program: Program, backend: Backend, inputs: Inputs, seed: Whole, clock: Clock, play: Play
) -> BaseResult:
    """Play one seed with a given warm-up."""
    model = model_of(inputs.scenario)
    run = make_run(program, backend, inputs, clock)
    state = run.start(seed)
    ending = backend.stored(lambda: play(run, backend, state))
    values, fault = run.report(ending.tally, ending.kept)
    # A NaN in a measure by device or by type shows in the one for all.
    overall = [
        values[name] for name in model.result_type.always_measured() if not values[name].ndim
    ]
    fault |= ending.fault | Fault.NAN.if_(any_nan((inputs.policy, run.network, overall)))
    return model.result_type.of(values, seed, fault, ending.history)


def _measure_settled(
    program: Program, backend: Backend, inputs: Inputs, seed: Whole, clock: Clock, play: Play
) -> BaseResult:
    """Play one seed twice: first to find its warm-up, and then to measure what follows that."""

    def one_pass(warmup: Whole, _: None) -> tuple[Whole, BaseResult]:
        result = _measure(program, backend, inputs, seed, clock._replace(warmup=warmup), play)
        asked = dict(result.asked)
        unsettled = jnp.nan_to_num(asked.pop(Unsettled.name))
        return jnp.int32(jnp.round(unsettled * clock.slots)), result.replace(asked=asked)

    # A loop compiles the run only once.
    _, passes = lax.scan(one_pass, jnp.int32(0), length=2)
    return jax.tree.map(lambda both: both[1], passes)


def run(
    program: Program,
    backend: Backend,
    inputs: Inputs,
    seed: Whole,
    clock: Clock,
    play: Play = _play,
) -> BaseResult:
    """Simulate one seed."""
    # On a GPU a matrix product would otherwise keep only 10 bits of each factor.
    precision = jax.config.values["jax_default_matmul_precision"] or "highest"
    with short_tracing_errors(), jax.default_matmul_precision(precision):
        if program.finds_warmup:
            return _measure_settled(program, backend, inputs, seed, clock, play)
        return _measure(program, backend, inputs, seed, clock, play)
