"""Chunks as the jobs of a Hydra launcher, such as submitit's for Slurm."""

import contextlib
import dataclasses
import functools
import json
import subprocess
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from omegaconf import DictConfig, OmegaConf

from todg_jax.config.composition import hydra_at, search_path
from todg_jax.config.keys import Config
from todg_jax.config.overrides import written
from todg_jax.core.job import Job
from todg_jax.engine.settings import for_another_process
from todg_jax.engine.threads import Done, cores
from todg_jax.sweeps import store
from todg_jax.sweeps.chunks import Chunk, Chunks, ChunkSize, Workload
from todg_jax.sweeps.executors.base import Executor, in_worker, remote_chunk_size
from todg_jax.sweeps.report import note

_REQUEUES = 20
_GPU_KEYS = ("gpus_per_node", "gpus_per_task")
_RECORD = "slurm-jobs.json"


def _launched_job(
    shares: list[Sequence[Workload]],
    chunks: Chunks,
    compute: Callable[[Workload], Chunk],
    config: DictConfig,
) -> None:
    """One job of a launcher. It skips stored chunks, so that a requeued job goes on."""
    for task in shares[config.share]:
        if chunks.read(task.name) is None:
            chunks.write(task.name, compute(task))


def cancel_leftovers(folder: Path) -> None:
    """Cancel the Slurm jobs of a command that was killed before it could do so itself."""
    if (record := folder / _RECORD).exists():
        left = json.loads(record.read_text("utf-8"))
        ids = [str(job) for job in left["ids"] if str(job)[:1].isdigit()]
        note(f"cancelling what is left of {len(ids)} Slurm jobs of an earlier command")
        if ids:
            with contextlib.suppress(FileNotFoundError):
                subprocess.run(["scancel", "--quiet", f"--name={left['name']}", *ids], check=False)
        record.unlink()


@contextlib.contextmanager
def _cancelling(folder: Path, launcher: DictConfig) -> Iterator[None]:
    """Leave no job of submitit's running. Hydra's launcher keeps them to itself, so listen in."""
    if "submitit_folder" not in launcher:
        yield
        return
    import submitit

    jobs, submit = [], submitit.AutoExecutor.map_array

    def recorded(*arguments: Any) -> Any:
        jobs.extend(submit(*arguments))
        if "partition" in launcher:
            ids = [job.job_id for job in jobs]
            store.write_text(folder / _RECORD, json.dumps({"name": launcher.name, "ids": ids}))
        return jobs

    try:
        with mock.patch.object(submitit.AutoExecutor, "map_array", recorded):
            yield
    except BaseException:
        for job in jobs:
            job.cancel(check=False)
        raise
    finally:
        (folder / _RECORD).unlink(missing_ok=True)


@dataclasses.dataclass
class Launched(Executor):
    gpus: int | None
    overrides: list[str]
    places: Sequence[Path]
    in_process = False

    def __post_init__(self) -> None:
        """Check the launcher's settings, and fill in those that a sweep needs."""
        with hydra_at(self.places[0]):
            settings: Any = OmegaConf.to_container(
                self._config(Path()).hydra.launcher, resolve=True
            )
        self._settings: Config = settings
        wanted = {"max_num_timeout": _REQUEUES}
        if self.gpus and not any(map(self._settings.get, (*_GPU_KEYS, "gres"))):
            wanted["gpus_per_node"] = self.gpus
        unset = [key for key in wanted if key in self._settings and not self._settings[key]]
        self.overrides = [
            *(f"hydra.launcher.{key}={wanted[key]}" for key in unset),
            *self.overrides,
        ]

    def _config(self, folder: Path) -> DictConfig:
        logs = f"hydra.sweep.dir={written((folder.absolute() / 'jobs').as_posix())}"
        overrides = [search_path(self.places), logs, "hydra.job.name=todg", *self.overrides]
        return hydra.compose(None, overrides, return_hydra_config=True)

    def chunk_size(self, jobs: Sequence[Job]) -> ChunkSize:
        asked = any(map(self._settings.get, _GPU_KEYS)) or "gpu" in str(self._settings.get("gres"))
        on_gpus = asked if self.gpus is None else self.gpus > 0
        batched = self.backend == "batched" or (self.backend == "auto" and on_gpus)
        threads = self._settings.get("cpus_per_task") or 1
        return remote_chunk_size(jobs, self.workers or 1, batched, threads)

    def run(self, tasks: Sequence[Workload], folder: Path, done: Done) -> None:
        from hydra._internal.callbacks import Callbacks
        from hydra.core.plugins import Plugins
        from hydra.types import HydraContext

        count = min(len(tasks), self.workers or self._settings.get("array_parallelism", cores()))
        compute = functools.partial(
            in_worker,
            backend=self.backend,
            drivers=for_another_process(),
            gpus=self.gpus,
            threads=None,
        )
        shares = [tasks[i::count] for i in range(count)]
        job = functools.partial(_launched_job, shares, Chunks(folder), compute)
        with hydra_at(self.places[0]) as loader:
            config = self._config(folder)
            context = HydraContext(loader, Callbacks(config))
            launcher = Plugins.instance().instantiate_launcher(context, job, config)
            try:
                with _cancelling(folder, config.hydra.launcher):
                    for outcome in launcher.launch([[f"+share={i}"] for i in range(count)], 0):
                        _ = outcome.return_value
            except RuntimeError as error:
                raise OSError(
                    f"a job failed ({str(error).splitlines()[0]}); see {config.hydra.sweep.dir}"
                ) from None
        done(sum(task.runs for task in tasks))
