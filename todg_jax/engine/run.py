"""One run of any model: the loop over blocks of slots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from todg_jax._sums import TreeSum
from todg_jax._tracing import is_real, short_tracing_errors
from todg_jax._types import Flag, Tree, Whole
from todg_jax.core.backend import Backend, Progress
from todg_jax.core.job import Clock, Inputs, Program
from todg_jax.core.measure import Tally
from todg_jax.core.model import model_of
from todg_jax.core.result import BaseResult, Fault
from todg_jax.core.run import Run, Setup
from todg_jax.core.warmup import Unsettled
from todg_jax.matching.matchers import solver


class _Totals(NamedTuple):
    """The tally of a run so far. Slots are summed plainly within a block, and blocks with care."""

    sums: TreeSum
    maxima: Tree

    def plus(self, block: Tally) -> "_Totals":
        maxima = jax.tree.map(jnp.maximum, self.maxima, block.maxima)
        return _Totals(self.sums.plus(block.sums), maxima)


class _Ending(NamedTuple):
    """What is left of a run when its last slot has been played."""

    tally: Tally
    kept: Tree
    fault: Whole
    history: Tree | None


def _play(run: Run, backend: Backend, state: Tree) -> _Ending:
    """Play a run from its first state to its end."""
    state = run.opened(state)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: run.example(state)))
    nothing = blank.tally.only_if(False)
    rows = backend.whole_blocks(run.recorded_slots)
    history = jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), blank.entry)

    def block(at: Progress, totals: _Totals) -> tuple[Progress, _Totals]:
        at, tally = backend.play_block(run, at, nothing)
        return at._replace(state=run.after_block(at.state, tally)), totals.plus(tally)

    start = Progress(jnp.int32(0), state, history)
    no_totals = _Totals(TreeSum.zeros_like(nothing.sums), nothing.maxima)
    end, totals = backend.until_end(run, block, start, no_totals)
    history = None
    if run.recorded_slots:
        entries = jax.tree.map(lambda table: table[: run.recorded_slots], end.history)
        history = run.history(entries, end.state)
    return _Ending(
        tally=Tally(totals.sums.shaped_like(nothing.sums), totals.maxima),
        kept=run.kept(end.state),
        fault=run.faults(end.state),
        history=history,
    )


def _any_nan(tree: Tree) -> Flag:
    numbers, _ = ravel_pytree([leaf for leaf in jax.tree.leaves(tree) if is_real(leaf)])
    return jnp.isnan(numbers).any()


def _measure(
    program: Program, backend: Backend, inputs: Inputs, seed: Whole, clock: Clock
) -> BaseResult:
    """Play one seed with a given warm-up."""
    model = model_of(inputs.scenario)
    match = solver(program.matcher, inputs.scenario.servers, backend)
    network = model.network(inputs.scenario, backend)
    run = model.run_type(Setup(inputs, program, clock, backend, match), network)
    state = run.start(seed)
    ending = backend.stored(lambda: _play(run, backend, state))
    values, fault = run.report(ending.tally, ending.kept)
    # A NaN in a measure by device or by type shows in the one for all.
    overall = [
        values[name] for name in model.result_type.always_measured() if not values[name].ndim
    ]
    fault |= ending.fault | Fault.NAN.if_(_any_nan((inputs.policy, network, overall)))
    return model.result_type.of(values, seed, fault, ending.history)


def _measure_settled(
    program: Program, backend: Backend, inputs: Inputs, seed: Whole, clock: Clock
) -> BaseResult:
    """Play one seed twice: first to find its warm-up, and then to measure what follows that."""

    def one_pass(warmup: Whole, _: None) -> tuple[Whole, BaseResult]:
        result = _measure(program, backend, inputs, seed, clock._replace(warmup=warmup))
        asked = dict(result.asked)
        unsettled = jnp.nan_to_num(asked.pop(Unsettled.name))
        return jnp.int32(jnp.round(unsettled * clock.slots)), result.replace(asked=asked)

    # A loop compiles the run only once.
    _, passes = lax.scan(one_pass, jnp.int32(0), length=2)
    return jax.tree.map(lambda both: both[1], passes)


def run(
    program: Program, backend: Backend, inputs: Inputs, seed: Whole, clock: Clock
) -> BaseResult:
    """Simulate one seed."""
    # On a GPU a matrix product would otherwise keep only 10 bits of each factor.
    precision = jax.config.values["jax_default_matmul_precision"] or "highest"
    with short_tracing_errors(), jax.default_matmul_precision(precision):
        if program.finds_warmup:
            return _measure_settled(program, backend, inputs, seed, clock)
        return _measure(program, backend, inputs, seed, clock)
