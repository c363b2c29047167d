"""Chunks as tasks of a Ray cluster."""

import contextlib
import dataclasses
import functools
import importlib
import importlib.util
import os
import pickle
import site
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

from todg_jax.core.job import Job
from todg_jax.engine import settings
from todg_jax.engine.devices import has_accelerator
from todg_jax.engine.threads import Done, cores
from todg_jax.sweeps.chunks import Chunks, ChunkSize, Workload
from todg_jax.sweeps.executors.base import Executor, in_worker, remote_chunk_size
from todg_jax.sweeps.report import note

_RETRIES = 5
_PACKAGES = ("todg_jax", "jax", "jaxlib")


def _checked_call(environment: dict[str, str]) -> Callable[[bytes], Any]:
    """A worker's function. It travels by value, and opens its work only with the right versions."""
    wanted = {name: importlib.import_module(name).__version__ for name in _PACKAGES}

    def todg_chunk(work: bytes) -> Any:
        os.environ.update(environment)
        for name, version in wanted.items():
            known = importlib.util.find_spec(name)
            found = importlib.import_module(name).__version__ if known else "not installed"
            if found != version:
                raise ValueError(f"{name} is {found} on a worker and {version} here; install that")
        return pickle.loads(work)()

    return todg_chunk


@dataclasses.dataclass
class OnRay(Executor):
    stated_gpus: int | None
    environment: dict[str, str]
    in_process = False

    def _submit(self, gpus: int, threads: int = 1) -> Callable[[Callable[[], object]], object]:
        import ray

        # JAX keeps a GPU's memory until its process ends, and Ray may give that GPU to another. So
        # a process ends with its task on a GPU, and the next finds the programs in the disk cache.
        calls = 1 if gpus else 0
        options = {
            "num_cpus": threads,
            "num_gpus": gpus,
            "max_retries": _RETRIES,
            "max_calls": calls,
        }
        remote = ray.remote(**options)(_checked_call(self.environment))
        return lambda work: remote.remote(ray.cloudpickle.dumps(work))

    @staticmethod
    def _fetch(reference: object) -> Any:
        import ray

        try:
            return ray.get(reference)
        except ray.exceptions.RayError as error:
            cause = getattr(error, "cause", None) or error
            raise OSError(f"a task failed on Ray: {str(cause).splitlines()[0]}") from None

    @functools.cached_property
    def gpus(self) -> int:
        """For each task. Unless stated, one if JAX can use those that Ray counts."""
        import ray

        counted = ray.cluster_resources().get("GPU", 0)
        if self.stated_gpus is not None:
            if self.stated_gpus > counted:
                note(f"the cluster has {counted:g} GPUs; the tasks wait until it adds some")
            return self.stated_gpus
        if not counted or self.backend == "serial":
            return 0
        return int(self._fetch(self._submit(1)(has_accelerator)))

    def _threads(self) -> int:
        """Return a task's cores. With a GPU it gets its share of the node's, to fall back on."""
        import ray

        if not self.gpus:
            return 1
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        shares = [
            node.get("CPU", 0) * self.gpus // node["GPU"]
            for node in nodes
            if node.get("GPU", 0) >= self.gpus
        ]
        return max(1, int(min(shares, default=1)))

    def chunk_size(self, jobs: Sequence[Job]) -> ChunkSize:
        import ray

        found = ray.cluster_resources().get("GPU" if self.gpus else "CPU", 0) // (self.gpus or 1)
        batched = self.backend == "batched" or (self.backend == "auto" and self.gpus > 0)
        return remote_chunk_size(jobs, self.workers or max(int(found), 1), batched)

    def run(self, tasks: Sequence[Workload], folder: Path, done: Done) -> None:
        import ray

        threads = self._threads()
        submit = self._submit(self.gpus, threads)
        options = settings.for_another_process(), self.gpus, threads
        pending = {
            submit(functools.partial(in_worker, task, self.backend, *options)): task
            for task in tasks
        }
        while pending:
            (finished,), _ = ray.wait(list(pending))
            task = pending.pop(finished)
            Chunks(folder).write(task.name, self._fetch(finished))
            done(task.runs)


def _start(home: str, workers: int | None) -> None:
    import ray

    # A new head asks the cloud providers' metadata services which of them it runs on, unless a
    # cluster file in its home folder says. Tasks get the real home back.
    Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    with mock.patch.dict(os.environ, HOME=home, PYTHONUSERBASE=site.getuserbase()):
        ray.init(
            "local", num_cpus=workers or cores(), include_dashboard=False, logging_level="error"
        )


def _connect(address: str) -> None:
    import ray

    if address.startswith("ray://") and importlib.util.find_spec("grpc") is None:
        raise ValueError(f"address={address} needs Ray's client; pip install 'ray[client]'")
    try:
        ray.init(address, logging_level="error")
    except (OSError, RuntimeError, ValueError) as error:
        raise ValueError(
            f"cannot join Ray at {address} ({str(error).splitlines()[0]:.100}); HOST:6379 works "
            "only on a node of the cluster, and ray://HOST:10001 from elsewhere"
        ) from None


@contextlib.contextmanager
def session(
    address: str | None, backend: str, workers: int | None, gpus: int | None
) -> Iterator[OnRay]:
    """A session that the user's program has opened already is used, and left open."""
    if local := address in (None, "", "local"):
        # Read when Ray is imported: listen on loopback only, and send no usage statistics.
        os.environ.update(RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0", RAY_USAGE_STATS_ENABLED="0")
    try:
        import ray
    except ImportError:
        raise ValueError(
            "executor=ray needs Ray; install the extra with pip install '.[ray]'"
        ) from None
    if ray.is_initialized():
        if address:
            raise ValueError("Ray is connected already; leave out address, or call ray.shutdown()")
        yield OnRay(backend, workers, gpus, {})
        return
    with tempfile.TemporaryDirectory() as home:
        _start(home, workers) if local else _connect(str(address))
        try:
            if local and (gpus or 0) > (counted := ray.cluster_resources().get("GPU", 0)):
                raise ValueError(f"gpus is {gpus}, and Ray finds {counted:g} on this machine")
            yield OnRay(backend, workers, gpus, {"HOME": str(Path.home())} if local else {})
        finally:
            ray.shutdown()
