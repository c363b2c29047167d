"""Running jobs: now, on the backend that suits them, or as part of a caller's program."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from todg_jax._tracing import as_arrays, is_staged, on_host
from todg_jax.backends.batched.backend import Batched
from todg_jax.backends.serial.backend import Serial
from todg_jax.engine import batches, choice
from todg_jax.engine.choice import Backend
from todg_jax.engine.cores import in_turn, on_cores
from todg_jax.engine.job import Clock, Inputs, Job, Program, checked_window
from todg_jax.engine.memory import require_memory
from todg_jax.engine.threads import Done, cores
from todg_jax.model.result import Fault, Result


def ready(jobs: Sequence[Job]) -> list[Job]:
    """The jobs with arrays of fixed types on the host. Those that shared a scenario still do."""
    scenarios = {id(job.inputs.scenario): job.inputs.scenario for job in jobs}
    scenarios = {key: on_host(scenario.for_compilation()) for key, scenario in scenarios.items()}
    return [
        Job(
            program,
            Clock(*map(np.int32, clock)),  # type: ignore[arg-type]
            Inputs(scenarios[id(scenario)], on_host(policy), on_host(measures)),
            np.asarray(seeds, np.uint32),
        )
        for program, clock, (scenario, policy, measures), seeds in jobs
    ]


def backend_for(jobs: Sequence[Job], name: str, threads: int | None = None) -> Backend:
    """The backend that `run_jobs` would use."""
    return choice.choose(name, ready(jobs), threads or cores())


def runs_at_once(jobs: Sequence[Job], backend: Backend, threads: int | None = None) -> int:
    """How many of these jobs' runs it takes to fill the hardware."""
    if not isinstance(backend, Batched):
        return threads or cores()
    devices = choice.default_devices()
    lanes = (batches.most_lanes(batches.shortened(job), backend, devices[0]) for job in jobs)
    return len(devices) * max(lanes)


def _attempt(jobs: Sequence[Job], backend: Backend, threads: int, done: Done) -> list[Result]:
    """Run jobs, and again those that outgrow their window or the digits of float32."""
    for job in jobs:
        require_memory(job, backend)
    if isinstance(backend, Serial):
        results = on_cores(ready(jobs), backend, threads, done)
    else:
        results = batches.on_devices(ready(jobs), backend, choice.default_devices(), done)

    def again(fault: Fault, jobs: Sequence[Job]) -> dict[int, Result]:
        faults = {i: Fault(int(np.bitwise_or.reduce(r.fault))) for i, r in enumerate(results)}
        mended = Fault.WINDOW | Fault.PRECISION
        failed = [i for i, found in faults.items() if fault in found and found in mended]
        if not failed:
            return {}
        rerun = _attempt([jobs[i] for i in failed], backend, threads, lambda runs: None)
        return dict(zip(failed, rerun, strict=True))

    if not jax.enable_x64.value:
        with jax.enable_x64(True):
            wide = again(Fault.PRECISION, jobs)
        for index, result in wide.items():
            results[index] = jax.tree.map(
                lambda x: x.astype(jax.dtypes.canonicalize_dtype(x.dtype)), result
            )
    for index, result in again(Fault.WINDOW, [_widened(job) for job in jobs]).items():
        results[index] = result
    return results


def _widened(job: Job) -> Job:
    """No wait outlasts the run, so a window of its length is always enough."""
    enough = checked_window(min(int(job.clock.slots) + 3, 2**30))
    return job.with_window(max(2 * job.program.window, min(8 * job.program.window, enough)))


def run_jobs(
    jobs: Sequence[Job],
    backend: str | Backend = "auto",
    threads: int | None = None,
    done: Done = lambda runs: None,
    check: bool = True,
) -> list[Result]:
    """Run concrete jobs on every core or device. With `check`, a run that fails raises."""
    if isinstance(backend, str):
        backend = backend_for(jobs, backend, threads)
    if isinstance(backend, Batched):
        jobs = [batches.shortened(job) for job in jobs]
    results = _attempt(jobs, backend, threads or cores(), done)
    return [result.check() for result in results] if check else results


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _inside(
    program: Program, clock: Clock, backend: Backend, inputs: Inputs, seeds: Array
) -> Result:
    clock = Clock(*map(jnp.int32, clock))
    if isinstance(backend, Serial):
        return in_turn(program, backend, inputs, seeds, clock)
    return batches.together(program, backend, inputs, seeds, clock)


def run_anywhere(jobs: Sequence[Job], backend: str) -> list[Result]:
    """Run jobs now if they are concrete, or else add them to the program being traced."""
    if not is_staged([(job.inputs, job.seeds) for job in jobs]):
        # Inside a derivative rule, JAX would transform the program and so compile it again.
        with jax.core.eval_context():
            return run_jobs(jobs, backend, check=False)

    def build(job: Job, backend: Backend) -> Result:
        require_memory(job, backend)
        return _inside(job.program, job.clock, backend, as_arrays(job.inputs), job.seeds)

    return [choice.staged(backend, functools.partial(build, job)) for job in jobs]
