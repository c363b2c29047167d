"""Runs under `jax.disable_jit()`: a loop in Python, in which a policy sees plain values."""

import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from todg_jax._types import Tree
from todg_jax.backends.serial.backend import Serial
from todg_jax.backends.serial.vectors import WIDE_LANES
from todg_jax.core.backend import Backend
from todg_jax.core.examined import Examined, first_nan
from todg_jax.core.job import Job
from todg_jax.core.result import BaseResult
from todg_jax.core.run import Run, Sample
from todg_jax.engine.run import Ending, Totals, gains_nan, run
from todg_jax.engine.threads import Done, joined, rows_of

PLAIN = Serial(kernel=False, lanes=WIDE_LANES)
"""With wide lanes no table is computed in parts, so the policy is asked once for each answer."""


def play_examined(run: Run, state: Tree, now: int) -> tuple[Tree, Sample, str | None]:
    """Play a slot. Also return the first bad number that a user's policy gave in it, if any.

    A NaN that the scenario has drawn is no fault of the policy, whatever that made of it.
    """
    if not isinstance(run.examined, Examined):
        return *run.play(state, jnp.int32(now)), None
    findings = run.examined.findings
    findings.clear()
    following, sample = run.play(state, jnp.int32(now))
    if not findings or first_nan("", (run.network, run.draws(state))):
        return following, sample, None
    if not run.is_broken(following):
        # Any earlier finding has done no harm, and `update` is called last.
        return following, sample, findings[-1]
    return following, sample, findings[0] + _inherited(run.memory(state))


def _inherited(memory: Tree) -> str:
    """Point to a number in the policy's state from which a bad answer may have come."""
    for is_odd, word in (np.isnan, "NaN"), (np.isinf, "infinite"):
        place = first_nan("state", memory, is_odd)
        if place:
            return f". Before that, init or update had left {place} {word}"
    return ""


def _play(run: Run, backend: Backend, state: Tree) -> Ending:
    first = state = run.opened(state)
    totals = None
    entries = []
    for now in range(int(run.end)):
        before = state
        state, sample, finding = play_examined(run, before, now)
        if finding and run.is_broken(state):
            raise ValueError(finding)
        if finding and gains_nan(run.memory(before), run.memory(state)):
            warnings.warn(finding, stacklevel=2)
        tally = sample.tally.only_if(now >= run.warmup)
        state = run.after_block(state, tally)
        totals = (totals or Totals.none_like(tally)).plus(tally)
        entries.append(sample.entry)
    assert totals is not None
    stacked = jax.tree.map(lambda *rows: jnp.stack(rows), *entries)
    return Ending.of(run, first, state, totals.as_tally(tally), stacked)


def one_by_one(jobs: Sequence[Job], done: Done) -> list[BaseResult]:
    """Play each run of some ready jobs in turn, in the caller's thread."""
    results = []
    for job in jobs:
        inputs, clock = jax.device_put((job.inputs, job.clock))
        runs = []
        for seed in job.seeds:
            result = run(job.program, PLAIN, inputs, jnp.asarray(seed), clock, _play)
            runs.append(rows_of(jax.tree.map(lambda x: jax.device_get(x)[None], result), slice(1)))
            done(1)
        results.append(joined(runs))
    return results
