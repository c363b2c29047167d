"""Serial runs on a CPU: one at a time, a thread to a core.

Under `vmap` each would wait for the slowest auction in its batch. This way every run meets the same
program, however many there are.
"""

import collections
import functools
import math
import warnings
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from todg_jax._arrays import with_row
from todg_jax._checks import memory_limit
from todg_jax._types import Whole
from todg_jax.backends.options import jitted
from todg_jax.backends.serial.backend import COMPILER_OPTIONS, Serial
from todg_jax.core.backend import Backend
from todg_jax.core.job import Clock, Inputs, Job, Program
from todg_jax.core.result import BaseResult
from todg_jax.engine.memory import run_bytes
from todg_jax.engine.run import run
from todg_jax.engine.sharing import cropped, padded_inputs
from todg_jax.engine.threads import Done, in_threads, joined, rows_of

_SEEDS_PER_CALL, _LINKS_PER_CALL = 16, 10**8

_FAILED: set[Hashable] = set()
"""The kinds of program whose kernel did not compile."""

one_run = jax.jit(run, static_argnums=(0, 1))


def _several_runs(
    program: Program, backend: Backend, inputs: Inputs, seeds: Array, count: Whole, clock: Clock
) -> BaseResult:
    """The first `count` of some seeds, in one call, which costs as much as a hundred slots."""

    def add(index: Whole, rows: BaseResult) -> BaseResult:
        result = one_run(program, backend, inputs, seeds[index], clock)
        return jax.tree.map(lambda table, value: with_row(table, index, value), rows, result)

    shapes = one_run.eval_shape(program, backend, inputs, seeds[0], clock)
    blank = jax.tree.map(lambda x: jnp.zeros((len(seeds), *x.shape), x.dtype), shapes)
    return lax.fori_loop(0, count, add, blank)


def several_runs() -> jax.stages.Wrapped:
    return jitted(_several_runs, 2, COMPILER_OPTIONS)


def _with_fallback(
    program: Program, backend: Serial, inputs: Inputs, *arguments: object
) -> BaseResult:
    """The single kernel rests on an undocumented attribute of XLA, and may fail to compile."""
    kind = program, jax.tree.structure(inputs)
    if backend.kernel and kind not in _FAILED:
        try:
            return several_runs()(program, backend, inputs, *arguments)
        except jax.errors.JaxRuntimeError as error:
            cause = str(error).splitlines()[0]
        result = several_runs()(program, Serial(kernel=False), inputs, *arguments)
        _FAILED.add(kind)
        warnings.warn(
            f"the single CPU kernel failed to compile ({cause:.120}), so the slower plain form is "
            "used; TODG_JAX_CPU_KERNEL=0 skips the attempt",
            stacklevel=2,
        )
        return result
    return several_runs()(program, Serial(kernel=False), inputs, *arguments)


def in_turn(
    program: Program, backend: Backend, inputs: Inputs, seeds: Array, clock: Clock
) -> BaseResult:
    """The runs as part of a caller's program. A `vmap` over them becomes a loop too."""
    one = jax.custom_batching.sequential_vmap(functools.partial(one_run, program, backend))
    return lax.map(lambda seed: one(inputs, seed, clock), seeds)


def on_cores(jobs: Sequence[Job], backend: Serial, threads: int, done: Done) -> list[BaseResult]:
    """Run concrete jobs on so many threads."""
    most = max(run_bytes(job, backend) for job in jobs)
    threads, cpu = (
        max(1, min(threads, int(memory_limit() / 2 / most))),
        jax.local_devices(backend="cpu")[0],
    )

    inputs = list(map(padded_inputs, jobs))

    def width(job: Job) -> int:
        return 1 if job.program.recorded_slots else _SEEDS_PER_CALL

    def parts(job: Job) -> list[np.ndarray]:
        """Its seeds in calls that share out evenly, and that are short enough to interrupt."""
        size = min(width(job), max(1, _LINKS_PER_CALL // (job.links * job.slots_played)))
        each = threads if len(jobs) < 4 * threads else 1
        return np.array_split(
            job.seeds, min(len(job.seeds), each * math.ceil(len(job.seeds) / size / each))
        )

    def call(item: tuple[int, np.ndarray]) -> BaseResult:
        job, seeds = jobs[item[0]], item[1]
        padded, count = np.resize(seeds, width(job)), np.int32(len(seeds))
        with jax.default_device(cpu):
            rows = _with_fallback(job.program, backend, inputs[item[0]], padded, count, job.clock)
        rows = cropped(job, rows_of(rows, slice(count)))
        done(len(seeds))
        return rows

    # One call of each program comes first, so that different programs compile side by side.
    forms = [(job.program, jax.tree.structure(own)) for job, own in zip(jobs, inputs, strict=True)]
    leaders = set({form: index for index, form in enumerate(forms)}.values())
    turns = [
        (turn > 0 or index not in leaders, index, seeds)
        for index, job in enumerate(jobs)
        for turn, seeds in enumerate(parts(job))
    ]
    calls = [item[1:] for item in sorted(turns, key=lambda item: item[0])]
    by_job = collections.defaultdict(list)
    for (index, _), rows in zip(calls, in_threads(call, calls, threads), strict=True):
        by_job[index].append(rows)
    return [joined(by_job[index]) for index in range(len(jobs))]
