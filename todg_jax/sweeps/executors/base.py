"""What every executor does, and the one that does it in this process."""

import dataclasses
import math
from collections.abc import Callable, Sequence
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
"""The links times slots in a chunk, which are a few seconds of one core."""
_CHUNK_RUNS = 1000
"""The most runs in a core's chunk. Each has a cost of its own, however small its network is."""


@dataclasses.dataclass
class Executor:
    """An executor computes chunks and stores them. This one uses this process's cores or GPUs."""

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
                return max(self.workers or cores(), _runs_for_a_core(jobs))
            cards = trial.passing(backend, devices.default_devices())
        return lambda alike: _even_size(alike, runs_at_once(alike, backend, cards), 1)

    def compute(
        self, workloads: Sequence[Workload], keep: Callable[[str, Chunk], object], done: Done = int
    ) -> None:
        """Compute chunks in this process, and pass each to `keep` under its name at once."""
        jobs = [job for workload in workloads for job in workload.jobs]
        with jax.default_device(self._default_device), devices.confined(self.backend):
            backend = backend_for(jobs, self.backend, self.workers)
            for workload in workloads:
                keep(workload.name, workload.compute(backend, self.workers, done))

    def run(self, workloads: Sequence[Workload], folder: Path, done: Done) -> None:
        """Store each workload's chunk in a sweep's folder, and tell `done` of finished runs."""
        self.compute(workloads, Chunks(folder).write, done)

    def _remote_chunk_size(
        self, jobs: Sequence[Job], workers: int, on_gpus: bool, threads: int = 1
    ) -> ChunkSize:
        """Size a chunk for workers elsewhere, which each have so many threads."""
        if self.backend == "serial" or (self.backend == "auto" and not on_gpus):
            return _even_size(jobs, threads * _runs_for_a_core(jobs), workers)
        # The memory of this process stands in for that of the workers' GPUs.
        here = devices.default_devices()
        backend = Batched(kernel=False)
        return lambda alike: _even_size(alike, runs_at_once(alike, backend, here), workers)


def _runs_for_a_core(jobs: Sequence[Job]) -> int:
    longest = max(job.links * job.slots_played for job in jobs)
    return max(1, min(_CHUNK_RUNS, int(_CHUNK_LINKS / longest)))


def _even_size(jobs: Sequence[Job], most: int, workers: int) -> int:
    """Return the size, up to `most`, that gives every worker the same number of full chunks."""
    runs = sum(len(job.seeds) for job in jobs)
    chunks_each = math.ceil(runs / most / workers)
    return math.ceil(runs / (workers * chunks_each))


def in_worker(
    workload: Workload,
    backend: str,
    drivers: settings.Settings,
    gpus: int | None,
    threads: int | None,
) -> Chunk:
    """Compute a chunk in another process, from nothing but these arguments.

    `drivers` are the JAX settings of the process that runs the sweep.
    """
    if gpus == 0 or backend == "serial":
        jax.config.update("jax_platforms", "cpu")
    elif gpus and not devices.has_accelerator():
        raise ValueError(
            "JAX finds no GPU on a worker; install the cuda12 or cuda13 extra there, or set gpus=0"
        )
    cache_compilations()
    with settings.applied(drivers):
        return workload.compute(backend_for(workload.jobs, backend, threads), threads)
