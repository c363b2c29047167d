"""Running jobs: now, on the backend that suits them, or as part of a caller's program."""

from collections.abc import Sequence

import jax
import numpy as np

from todg_jax._tracing import is_staged, is_stepwise
from todg_jax.backends.batched.backend import Batched
from todg_jax.backends.serial.backend import Serial
from todg_jax.core.job import Job
from todg_jax.core.model import model_of
from todg_jax.core.result import BaseResult, Fault
from todg_jax.engine import batches, choice, devices, staging, stepwise, trial
from todg_jax.engine.choice import Backend
from todg_jax.engine.cores import on_cores
from todg_jax.engine.diagnosis import checked
from todg_jax.engine.memory import require_memory
from todg_jax.engine.ready import ready
from todg_jax.engine.threads import Done, cores


def backend_for(jobs: Sequence[Job], name: str, threads: int | None = None) -> Backend:
    """Return the backend that `run_jobs` would use."""
    with devices.off_gpus():
        jobs = ready(jobs)
    return choice.choose(name, jobs, threads or cores())


def runs_at_once(jobs: Sequence[Job], backend: Batched, cards: Sequence[jax.Device]) -> int:
    """Return how many of these jobs' runs it takes to fill some devices."""
    lanes = (batches.most_lanes(batches.shortened(job), backend, cards) for job in jobs)
    return len(cards) * max(lanes)


def _once(
    jobs: Sequence[Job], backend: Backend, threads: int, done: Done, room: int
) -> list[BaseResult]:
    """Run each job once. The cores take whatever no device can."""

    def on_the_cores(jobs: Sequence[Job], serial: Serial | None = None) -> list[BaseResult]:
        choice.require_cpu()
        with devices.off_gpus():
            return on_cores(ready(jobs), serial or Serial(), threads, done)

    if is_stepwise():
        with devices.off_gpus():
            return stepwise.one_by_one(ready(jobs), done)
    if isinstance(backend, Serial):
        return on_the_cores(jobs, backend)
    cards = trial.passing(backend, devices.default_devices())
    if not cards:
        return on_the_cores(jobs)
    return batches.on_devices(ready(jobs), backend, cards, done, room, on_the_cores)


def _attempt(
    jobs: Sequence[Job], backend: Backend, threads: int, done: Done, room: int = 0
) -> list[BaseResult]:
    """Run jobs, and again those that outgrow their window or the digits of float32."""
    for job in jobs:
        require_memory(job, backend)
    results = _once(jobs, backend, threads, done, room)

    def again(fault: Fault, jobs: Sequence[Job]) -> dict[int, BaseResult]:
        failed = [index for index, result in enumerate(results) if _can_mend(result, fault)]
        if not failed:
            return {}
        # These runs have been reported as done already.
        rerun = _attempt([jobs[index] for index in failed], backend, threads, lambda runs: None)
        return dict(zip(failed, rerun, strict=True))

    if not jax.enable_x64.value:
        with jax.enable_x64(True):
            precise = again(Fault.PRECISION, jobs)
        for index, result in precise.items():
            results[index] = jax.tree.map(_in_callers_precision, result)
    widened = [job.with_window(model_of(job.inputs.scenario).longer_window(job)) for job in jobs]
    for index, result in again(Fault.WINDOW, widened).items():
        results[index] = result
    return results


def _can_mend(result: BaseResult, fault: Fault) -> bool:
    """Tell whether some run has this fault, and none has one that would only come back."""
    faults = Fault.among(result.fault)
    return fault in faults and faults in Fault.WINDOW | Fault.PRECISION | Fault.MEMORY


def _in_callers_precision(values: np.ndarray) -> np.ndarray:
    return values.astype(jax.dtypes.canonicalize_dtype(values.dtype))


def run_jobs(
    jobs: Sequence[Job],
    backend: str | Backend = "auto",
    threads: int | None = None,
    done: Done = lambda runs: None,
    check: bool = True,
    room: int = 0,
) -> list[BaseResult]:
    """Run concrete jobs on every core or device. With `check`, a run that fails raises.

    Batches are as wide as for `room` runs, if that is more, so that unequal calls share a program.
    """
    if isinstance(backend, str):
        backend = backend_for(jobs, backend, threads)
    if isinstance(backend, Batched):
        jobs = [batches.shortened(job) for job in jobs]
    results = _attempt(jobs, backend, threads or cores(), done, room)
    if check:
        return checked(jobs, results)
    return results


def run_anywhere(jobs: Sequence[Job], backend: str, from_gpu: bool = False) -> list[BaseResult]:
    """Run jobs now if they are concrete, or else add them to the program being traced.

    `from_gpu` says that this program is likely to run on a GPU.
    """
    if not is_staged([(job.inputs, job.seeds) for job in jobs]):
        # Inside a derivative rule, JAX would transform the program and so compile it again.
        with jax.core.eval_context():
            return run_jobs(jobs, backend, check=False)
    if from_gpu and devices.has_cpu():
        return [staging.in_gpu_program(job, backend) for job in jobs]
    return [staging.in_program(job, backend) for job in jobs]
