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
from todg_jax.sweeps.executors.base import Executor, in_worker
from todg_jax.sweeps.report import note

_RETRIES = 5
"""How often a chunk is sent again after its worker was lost."""
_PACKAGES = ("todg_jax", "jax", "jaxlib")
"""A worker must have the driver's versions of these."""


def _ray() -> Any:
    """Import Ray, which is optional and slow to import."""
    try:
        return importlib.import_module("ray")
    except ImportError:
        raise ValueError(
            "executor=ray needs Ray; install the extra with pip install '.[ray]'"
        ) from None


def _checked_call(environment: dict[str, str]) -> Callable[[bytes], Any]:
    """Return a worker's function, which unpickles its work only if the versions are right.

    The function travels by value, so it also runs on a worker that lacks this package.
    """
    wanted = {name: importlib.import_module(name).__version__ for name in _PACKAGES}

    def todg_chunk(work: bytes) -> Any:
        os.environ.update(environment)
        for name, version in wanted.items():
            actual = "not installed"
            if importlib.util.find_spec(name):
                actual = importlib.import_module(name).__version__
            if actual != version:
                raise ValueError(f"{name} is {actual} on a worker and {version} here; install that")
        return pickle.loads(work)()

    return todg_chunk


def _fetch(reference: object) -> Any:
    """Wait for the result of a call on a worker."""
    try:
        return _ray().get(reference)
    except _ray().exceptions.RayError as error:
        cause = getattr(error, "cause", None) or error
        raise OSError(f"a task failed on Ray: {str(cause).splitlines()[0]}") from None


def _count(resource: str) -> float:
    """Count the cluster's "CPU" or "GPU"."""
    return _ray().cluster_resources().get(resource, 0)


@dataclasses.dataclass
class OnRay(Executor):
    """This executor sends each chunk to a worker of Ray's, and stores what comes back."""

    stated_gpus: int | None
    environment: dict[str, str] = dataclasses.field(default_factory=dict)
    """The variables that each worker sets before its work."""
    in_process = False

    @contextlib.contextmanager
    def session(self, address: str | None) -> Iterator[None]:
        """Start or join Ray. A session of the user's program is used, and left open."""
        is_local = address in (None, "", "local")
        if is_local:
            # Ray reads these when it is imported: listen on loopback only, and send no statistics.
            os.environ.update(RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0", RAY_USAGE_STATS_ENABLED="0")
        if _ray().is_initialized() and address:
            raise ValueError("Ray is connected already; leave out address, or call ray.shutdown()")
        if _ray().is_initialized():
            yield
            return
        with tempfile.TemporaryDirectory() as home:
            if is_local:
                self.environment["HOME"] = str(Path.home())
                _start(home, self.workers)
            else:
                _connect(str(address))
            try:
                # Only a cluster can add GPUs later.
                gpus = self.stated_gpus or 0
                counted = _count("GPU")
                if is_local and gpus > counted:
                    raise ValueError(f"gpus is {gpus}, and Ray finds {counted:g} on this machine")
                yield
            finally:
                _ray().shutdown()

    def _sender(self, gpus: int, threads: int = 1) -> Callable[[Callable[[], object]], object]:
        """Return a function that sends some work to a worker with so many GPUs and cores."""
        # JAX keeps a GPU's memory until its process ends, and Ray may give that GPU to another. So
        # a process with a GPU ends after one call, and the next finds the programs on the disk.
        # To Ray, 0 calls are no limit.
        calls = int(gpus > 0)
        make = _ray().remote(num_cpus=threads, num_gpus=gpus, max_retries=_RETRIES, max_calls=calls)
        function = make(_checked_call(self.environment))
        return lambda work: function.remote(_ray().cloudpickle.dumps(work))

    @functools.cached_property
    def gpus(self) -> int:
        """Each worker has so many GPUs: as stated, or one if JAX can use the cluster's."""
        counted = _count("GPU")
        if self.stated_gpus is not None:
            if self.stated_gpus > counted:
                note(f"the cluster has {counted:g} GPUs; the tasks wait until it adds some")
            return self.stated_gpus
        if not counted or self.backend == "serial":
            return 0
        send = self._sender(gpus=1)
        return int(_fetch(send(has_accelerator)))

    def _threads(self) -> int:
        """Count a worker's cores. With a GPU it gets its share of the node's, to fall back on."""
        if not self.gpus:
            return 1
        nodes = [node["Resources"] for node in _ray().nodes() if node["Alive"]]
        usable = [node for node in nodes if node.get("GPU", 0) >= self.gpus]
        shares = [node.get("CPU", 0) * self.gpus // node["GPU"] for node in usable]
        return max(1, int(min(shares, default=1)))

    def chunk_size(self, jobs: Sequence[Job]) -> ChunkSize:
        available = _count("CPU")
        if self.gpus:
            available = _count("GPU") // self.gpus
        return self._remote_chunk_size(jobs, self.workers or max(int(available), 1), self.gpus > 0)

    def run(self, workloads: Sequence[Workload], folder: Path, done: Done) -> None:
        threads = self._threads()
        send = self._sender(self.gpus, threads)
        options = self.backend, settings.for_another_process(), self.gpus, threads
        pending = {send(functools.partial(in_worker, each, *options)): each for each in workloads}
        while pending:
            (finished,), _ = _ray().wait(list(pending))
            workload = pending.pop(finished)
            Chunks(folder).write(workload.name, _fetch(finished))
            done(workload.runs)


def _start(home: str, workers: int | None) -> None:
    """Start Ray on this machine, with an empty folder for its home."""
    # A new head asks the cloud providers' metadata services which of them it runs on, unless a
    # cluster file in its home folder says. Workers get the real home back.
    Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    with mock.patch.dict(os.environ, HOME=home, PYTHONUSERBASE=site.getuserbase()):
        _ray().init(
            "local", num_cpus=workers or cores(), include_dashboard=False, logging_level="error"
        )


def _connect(address: str) -> None:
    """Join a running cluster."""
    if address.startswith("ray://") and importlib.util.find_spec("grpc") is None:
        raise ValueError(f"address={address} needs Ray's client; pip install 'ray[client]'")
    try:
        _ray().init(address, logging_level="error")
    except (OSError, RuntimeError, ValueError) as error:
        raise ValueError(
            f"cannot join Ray at {address} ({str(error).splitlines()[0]:.100}); HOST:6379 works "
            "only on a node of the cluster, and ray://HOST:10001 from elsewhere"
        ) from None
