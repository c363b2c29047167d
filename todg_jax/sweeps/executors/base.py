"""What every executor does, and the one that does it in this process."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

import jax

from todg_jax.backends.batched.backend import Batched
from todg_jax.config.command import cache_compilations
from todg_jax.core.job import Job
from todg_jax.engine import devices, settings, trial
from todg_jax.engine.placement import backend_for, runs_at_once
from todg_jax.engine.threads import Done, cores
from todg_jax.sweeps.chunks import Chunk, Chunks, ChunkSize, Workload

_CHUNK_LINKS = 4e9
"""Links times slots in a chunk: a few seconds of one core."""


@dataclasses.dataclass
class Executor:
    """Computes chunks and stores them. This one uses the cores or GPUs of this process."""

    backend: str
    workers: int | None
    in_process: ClassVar[bool] = True

    def __post_init__(self) -> None:
        # The rest of a sweep has the CPU for its default device. The runs have the caller's.
        self._default_device = jax.config.values["jax_default_device"]

    def chunk_size(self, jobs: Sequence[Job]) -> ChunkSize:
        """Size a chunk: large enough to fill the hardware, and so small that little is lost."""
        with jax.default_device(self._default_device):
            backend = backend_for(jobs, self.backend, self.workers)
            if not isinstance(backend, Batched):
                return max(self.workers or cores(), _for_a_core(jobs))
            cards = trial.passing(backend, devices.default_devices())
        return lambda alike: _evenly(alike, runs_at_once(alike, backend, cards), 1)

    def run(self, tasks: Sequence[Workload], folder: Path, done: Done) -> None:
        every = [job for task in tasks for job in task.jobs]
        with jax.default_device(self._default_device), devices.confined(self.backend):
            backend = backend_for(every, self.backend, self.workers)
            for task in tasks:
                Chunks(folder).write(task.name, task.compute(backend, self.workers, done))


def _for_a_core(jobs: Sequence[Job]) -> int:
    longest = max(job.links * job.slots_played for job in jobs)
    return max(1, min(1000, int(_CHUNK_LINKS / longest)))


def _evenly(jobs: Sequence[Job], most: int, workers: int) -> int:
    """The size, up to `most`, that gives every worker the same number of full chunks."""
    runs = sum(len(job.seeds) for job in jobs)
    return math.ceil(runs / (workers * math.ceil(runs / most / workers)))


def remote_chunk_size(
    jobs: Sequence[Job], workers: int, batched: bool, threads: int = 1
) -> ChunkSize:
    """Size a chunk for workers elsewhere. The driver's memory stands in for that of their GPUs."""
    if not batched:
        return _evenly(jobs, threads * _for_a_core(jobs), workers)
    here = devices.default_devices()
    return lambda alike: _evenly(alike, runs_at_once(alike, Batched(kernel=False), here), workers)


def in_worker(
    task: Workload, backend: str, drivers: settings.Settings, gpus: int | None, threads: int | None
) -> Chunk:
    """A chunk, computed in another process from nothing but these arguments."""
    if gpus == 0 or backend == "serial":
        jax.config.update("jax_platforms", "cpu")
    elif gpus and not devices.has_accelerator():
        raise ValueError(
            "JAX finds no GPU on a worker; install the cuda12 or cuda13 extra there, or set gpus=0"
        )
    cache_compilations()
    with settings.applied(drivers):
        return task.compute(backend_for(task.jobs, backend, threads), threads)
