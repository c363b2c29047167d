"""Chunks as the jobs of a Hydra launcher, such as submitit's for Slurm."""

import contextlib
import dataclasses
import functools
import json
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, cast
from unittest import mock

import hydra
from omegaconf import DictConfig, OmegaConf

from todg_jax.config.composition import hydra_at, search_path
from todg_jax.config.overrides import written
from todg_jax.core.job import Job
from todg_jax.engine.settings import Settings, for_another_process
from todg_jax.engine.threads import Done, cores
from todg_jax.sweeps import store
from todg_jax.sweeps.chunks import Chunks, ChunkSize, Workload
from todg_jax.sweeps.executors.base import Executor, in_worker
from todg_jax.sweeps.report import note

_REQUEUES = 20
"""How often a job that times out goes on. submitit's own default is never."""
_GPU_KEYS = ("gpus_per_node", "gpus_per_task")
_RECORD = "slurm-jobs.json"
"""The file in a sweep's folder that names its jobs while they run."""


def _launched_job(
    shares: list[Sequence[Workload]],
    chunks: Chunks,
    options: tuple[str, Settings, int | None],
    config: DictConfig,
) -> None:
    """Be one job of a launcher. It skips stored chunks, so that a requeued job goes on."""
    for workload in shares[config.share]:
        if chunks.read(workload.name) is None:
            chunks.write(workload.name, in_worker(workload, *options, threads=None))


def cancel_leftovers(folder: Path) -> None:
    """Cancel the Slurm jobs of a command that was killed before it could do so itself."""
    record = folder / _RECORD
    if not record.exists():
        return
    left = json.loads(record.read_text("utf-8"))
    # An id starts with a digit, so scancel never takes one for an option.
    ids = [str(job) for job in left["ids"] if str(job)[:1].isdigit()]
    note(f"cancelling what is left of {len(ids)} Slurm jobs of an earlier command")
    if ids:
        # The sweep may be continued on a machine without Slurm.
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

    jobs = []
    submit = submitit.AutoExecutor.map_array

    def submit_and_record(*arguments: Any) -> Any:
        jobs.extend(submit(*arguments))
        # Only Slurm has partitions, and only its jobs can be cancelled by a later command.
        if "partition" in launcher:
            ids = [job.job_id for job in jobs]
            store.write_text(folder / _RECORD, json.dumps({"name": launcher.name, "ids": ids}))
        return jobs

    try:
        with mock.patch.object(submitit.AutoExecutor, "map_array", submit_and_record):
            yield
    except BaseException:
        for job in jobs:
            job.cancel(check=False)
        raise
    finally:
        (folder / _RECORD).unlink(missing_ok=True)


@dataclasses.dataclass
class Launched(Executor):
    """This executor shares the chunks among a launcher's jobs, which store them themselves."""

    gpus: int | None
    overrides: list[str]
    """Hydra's own settings, as the user gave them."""
    places: Sequence[Path]
    """The folders in which Hydra looks for configs."""
    in_process = False

    def __post_init__(self) -> None:
        """Check the launcher's settings, and fill in those that a sweep needs."""
        with hydra_at(self.places[0]):
            launcher = self._config(Path()).hydra.launcher
            self._settings = cast(dict, OmegaConf.to_container(launcher, resolve=True))
        wanted = {"max_num_timeout": _REQUEUES}
        if self.gpus and not any(map(self._settings.get, (*_GPU_KEYS, "gres"))):
            wanted["gpus_per_node"] = self.gpus
        unset = [key for key in wanted if key in self._settings and not self._settings[key]]
        # Ours come first, so that the user's win.
        self.overrides = [f"hydra.launcher.{key}={wanted[key]}" for key in unset] + self.overrides

    def _config(self, folder: Path) -> DictConfig:
        """Compose Hydra's own config, with the jobs' logs inside a sweep's folder."""
        logs = f"hydra.sweep.dir={written((folder.absolute() / 'jobs').as_posix())}"
        overrides = [search_path(self.places), logs, "hydra.job.name=todg", *self.overrides]
        return hydra.compose(None, overrides, return_hydra_config=True)

    def _on_gpus(self) -> bool:
        if self.gpus is not None:
            return self.gpus > 0
        return any(map(self._settings.get, _GPU_KEYS)) or "gpu" in str(self._settings.get("gres"))

    def chunk_size(self, jobs: Sequence[Job]) -> ChunkSize:
        threads = self._settings.get("cpus_per_task") or 1
        return self._remote_chunk_size(jobs, self.workers or 1, self._on_gpus(), threads)

    def run(self, workloads: Sequence[Workload], folder: Path, done: Done) -> None:
        from hydra._internal.callbacks import Callbacks
        from hydra.core.plugins import Plugins
        from hydra.types import HydraContext

        workers = self.workers or self._settings.get("array_parallelism", cores())
        count = min(len(workloads), workers)
        shares = [workloads[first::count] for first in range(count)]
        options = self.backend, for_another_process(), self.gpus
        job = functools.partial(_launched_job, shares, Chunks(folder), options)
        with hydra_at(self.places[0]) as loader:
            config = self._config(folder)
            context = HydraContext(loader, Callbacks(config))
            launcher = Plugins.instance().instantiate_launcher(context, job, config)
            try:
                with _cancelling(folder, config.hydra.launcher):
                    for outcome in launcher.launch([[f"+share={i}"] for i in range(count)], 0):
                        # Reading this raises the error of a job that failed.
                        _ = outcome.return_value
            except RuntimeError as error:
                raise OSError(
                    f"a job failed ({str(error).splitlines()[0]}); see {config.hydra.sweep.dir}"
                ) from None
        done(sum(workload.runs for workload in workloads))
