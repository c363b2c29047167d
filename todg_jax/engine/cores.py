"""Serial runs on a CPU: one at a time, a thread to a core.

Under `vmap` each would wait for the slowest auction in its batch. This way every run meets the same
program, however many there are.
"""

import collections
import math
import warnings
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from todg_jax._arrays import round_up, with_row
from todg_jax._checks import memory_limit
from todg_jax._types import Whole
from todg_jax.backends.options import jitted
from todg_jax.backends.serial.backend import COMPILER_OPTIONS, Serial
from todg_jax.core.backend import Backend
from todg_jax.core.job import Clock, Inputs, Job, Program
from todg_jax.core.result import BaseResult
from todg_jax.engine.batches import by_program
from todg_jax.engine.devices import first_line
from todg_jax.engine.memory import run_bytes
from todg_jax.engine.run import run
from todg_jax.engine.sharing import cropped, padded
from todg_jax.engine.signature import signature_of
from todg_jax.engine.threads import Done, in_threads, joined, rows_of

_SEEDS_PER_CALL = 16
"""A call costs as much as a hundred slots, so it takes several runs."""
_LINKS_PER_CALL = 10**8
"""A call cannot be interrupted. This many links, over all its slots, take well under a second."""
_JOBS_PER_THREAD = 4
"""With so many jobs the threads are evenly busy, even if no job is split among them."""

_FAILED: set[Hashable] = set()
"""The kinds of program whose kernel did not compile."""

one_run = jax.jit(run, static_argnums=(0, 1))


def _several_runs(
    program: Program, backend: Backend, inputs: Inputs, seeds: Array, count: Whole, clock: Clock
) -> BaseResult:
    """Run the first `count` of some seeds. The count is traced, so one program serves all."""

    def add(index: Whole, rows: BaseResult) -> BaseResult:
        result = one_run(program, backend, inputs, seeds[index], clock)
        return jax.tree.map(lambda table, value: with_row(table, index, value), rows, result)

    shapes = one_run.eval_shape(program, backend, inputs, seeds[0], clock)
    blank = jax.tree.map(lambda x: jnp.zeros((len(seeds), *x.shape), x.dtype), shapes)
    return lax.fori_loop(0, count, add, blank)


def several_runs() -> jax.stages.Wrapped:
    """Return the compiled function that makes one call's runs."""
    return jitted(_several_runs, 2, COMPILER_OPTIONS)


def _call(job: Job, backend: Serial) -> BaseResult:
    """Make one call for all of a job's runs, and in the plain form if the kernel fails.

    The single kernel rests on an undocumented attribute of XLA, and may fail to compile.
    """
    arguments = job.inputs, np.resize(job.seeds, _width(job)), np.int32(len(job.seeds)), job.clock
    kind = signature_of(job)
    if not backend.kernel or kind in _FAILED:
        return several_runs()(job.program, Serial(kernel=False), *arguments)
    try:
        return several_runs()(job.program, backend, *arguments)
    except jax.errors.JaxRuntimeError as error:
        cause = first_line(error)
    # If the plain form fails too, the kernel was not to blame.
    result = _call(job, Serial(kernel=False))
    _FAILED.add(kind)
    warnings.warn(
        f"the single CPU kernel failed to compile ({cause:.120}), so the slower plain form is "
        "used; TODG_JAX_CPU_KERNEL=0 skips the attempt",
        stacklevel=2,
    )
    return result


def _width(job: Job) -> int:
    """Count the rows of one call's result. A history is too large to have spare rows."""
    if job.program.recorded_slots:
        return 1
    return _SEEDS_PER_CALL


def _seeds_by_call(job: Job, sharers: int) -> list[np.ndarray]:
    """Split a job's seeds into short calls, which so many threads can share evenly."""
    size = np.clip(_LINKS_PER_CALL // (max(1, job.links) * job.slots_played), 1, _width(job))
    calls = round_up(math.ceil(len(job.seeds) / size), sharers)
    return np.array_split(job.seeds, min(len(job.seeds), calls))


def on_cores(jobs: Sequence[Job], backend: Serial, threads: int, done: Done) -> list[BaseResult]:
    """Run concrete jobs on so many threads, or on as many as fit in half the memory."""
    runs_that_fit = int(memory_limit() / 2 / max(run_bytes(job, backend) for job in jobs))
    threads = max(1, min(threads, runs_that_fit))
    sharers = threads if len(jobs) < _JOBS_PER_THREAD * threads else 1
    padded_jobs = [padded(job) for job in jobs]

    # One call of each program comes first, so that different programs compile side by side.
    waiting = [_seeds_by_call(job, sharers) for job in jobs]
    calls = [(group[0], waiting[group[0]].pop(0)) for group in by_program(padded_jobs)]
    calls += [(index, seeds) for index, rest in enumerate(waiting) for seeds in rest]

    def make(call: tuple[int, np.ndarray]) -> BaseResult:
        index, seeds = call
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            rows = _call(padded_jobs[index]._replace(seeds=seeds), backend)
        rows = cropped(jobs[index], rows_of(rows, slice(len(seeds))))
        done(len(seeds))
        return rows

    by_job = collections.defaultdict(list)
    for (index, _), rows in zip(calls, in_threads(make, calls, threads), strict=True):
        by_job[index].append(rows)
    return [joined(by_job[index]) for index in range(len(jobs))]
