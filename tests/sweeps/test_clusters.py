"""Ray and Slurm, as stand-ins that run their tasks in this process."""

import errno
import json
import os
import pickle
import subprocess
import sys
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import filelock
import jax
import pytest
from worlds import small

import todg_jax as todg
from todg_jax import sweep
from todg_jax.fluid import reporting
from todg_jax.sweeps import chunks, store
from todg_jax.sweeps.executors import on_ray

SWEEP = (
    *("scenario.devices=9", "scenario.channels=4", "scenario.servers=2", "slots=100"),
    *("epsilon=5", "delta=1", "zeta=0.1", "seeds=8", "out=a"),
)
SLURM = "-m", "hydra/launcher=submitit_slurm"

pytestmark = pytest.mark.usefixtures("no_plots")


@pytest.fixture(autouse=True)
def _own_platforms():
    platforms = jax.config.jax_platforms
    yield
    jax.config.update("jax_platforms", platforms)


@pytest.fixture(autouse=True)
def _no_optimum(monkeypatch):
    """The optimum is found beside any executor, and takes longer than these runs."""
    monkeypatch.setattr(reporting, "optimum_in", lambda world, shape: 10.0)


class RayError(Exception):
    pass


@pytest.fixture
def ray(monkeypatch):
    fake = types.SimpleNamespace(resources={"CPU": 2}, starts=[], tasks=[], cloudpickle=pickle)

    def init(address, **options):
        guarded = Path(os.environ["HOME"], "ray_bootstrap_config.yaml").exists()
        fake.starts.append((address, guarded, os.environ["RAY_USAGE_STATS_ENABLED"], options))

    def remote(**options):
        def submit(function, work):
            fake.tasks.append(options["num_gpus"])
            fake.options = options
            return lambda: function(work)

        return lambda function: types.SimpleNamespace(remote=lambda work: submit(function, work))

    def get(task):
        try:
            return task()
        except ValueError as error:
            raise RayError(error) from None

    vars(fake).update(init=init, remote=remote, get=get, wait=lambda tasks: (tasks[:1], tasks[1:]))
    vars(fake).update(is_initialized=bool, shutdown=bool, cluster_resources=lambda: fake.resources)
    fake.nodes = lambda: [{"Alive": True, "Resources": fake.resources}]
    fake.exceptions = types.SimpleNamespace(RayError=RayError)
    monkeypatch.setitem(sys.modules, "ray", fake)
    for name in "RAY_USAGE_STATS_ENABLED", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER":
        monkeypatch.setenv(name, "1")
    return fake


@pytest.mark.parametrize("address", ["null", "local"])
def test_a_local_ray_is_guarded_and_skips_a_gpu_that_jax_cannot_use(command, ray, address):
    ray.resources["GPU"] = 1
    assert not command("sweep", *SWEEP, "executor=ray", f"address={address}")
    ((name, guarded, statistics, options),) = ray.starts
    assert (name, guarded, statistics, options["include_dashboard"]) == ("local", True, "0", False)
    assert ray.tasks == [1, 0, 0], "a probe, and a chunk for each core"


def test_stated_gpus_are_asked_for_before_they_exist(command, ray, capsys):
    error = command(
        "sweep", *SWEEP, "executor=ray", "address=head:6379", "gpus=1", "slots=10000000"
    )
    assert ray.tasks == [1], "one batch, where cores would get a chunk for each run"
    assert "wait until it adds" in capsys.readouterr().err and "JAX finds no GPU" in error
    assert "Ray finds 0 on this machine" in command("sweep", *SWEEP, "executor=ray", "gpus=1")


@pytest.mark.parametrize(("gpus", "cores", "calls"), [(0, 1, 0), (1, 6, 1), (2, 12, 1)])
def test_a_task_with_gpus_has_its_share_of_cores_and_frees_them(
    command, ray, monkeypatch, gpus, cores, calls
):
    def in_worker(task, backend, settings, gpus, threads):
        raise ValueError(f"with {threads} threads")

    monkeypatch.setattr(on_ray, "in_worker", in_worker)
    monkeypatch.setattr(ray, "cloudpickle", types.SimpleNamespace(dumps=lambda work: work))
    monkeypatch.setattr(on_ray, "_checked_call", lambda environment: lambda work: work())
    ray.resources = {"CPU": 24, "GPU": 4}
    assert f"with {cores} threads" in command("sweep", *SWEEP, "executor=ray", f"gpus={gpus}")
    assert (ray.options["num_cpus"], ray.options["max_calls"]) == (cores, calls)


def test_a_class_that_workers_cannot_import_is_refused(command, ray):
    class Local(todg.Greedy):
        pass

    with pytest.raises(ValueError, match=r"cannot import Local.*to a module"):
        sweep(scenario=small(), policy=Local, executor="ray", out="a")
    assert not Path("a").exists()


def test_a_worker_has_the_drivers_settings_but_not_its_device(ray, monkeypatch, tmp_path):
    seen = []

    def compute(*arguments):
        seen.append(jax.config.values)
        raise ValueError("seen enough")

    def in_a_new_thread(task, get=ray.get):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(get, task).result()

    ray.get = in_a_new_thread
    monkeypatch.setattr(chunks.Workload, "compute", compute)
    with (
        jax.threefry_partitionable(False),
        jax.default_matmul_precision("bfloat16"),
        jax.default_device(jax.devices()[1]),
        pytest.raises(OSError, match="seen enough"),
    ):
        sweep(scenario=small(), seeds=1, slots=100, executor="ray", out=tmp_path / "a")
    names = "jax_threefry_partitionable", "jax_default_matmul_precision", "jax_default_device"
    assert [seen[0][name] for name in names] == [False, "bfloat16", None]


def test_a_worker_with_another_version_computes_nothing(monkeypatch):
    call = on_ray._checked_call({})
    assert call(pickle.dumps(int)) == 0
    monkeypatch.setattr(todg, "__version__", "0.0.1")
    with pytest.raises(ValueError, match=r"todg_jax is 0\.0\.1 on a worker"):
        call(b"not opened")


def test_a_cluster_out_of_reach_names_the_remedy(command, ray, monkeypatch):
    def refuse(address, **options):
        raise ConnectionError("no node here")

    ray.init = refuse
    assert "only on a node" in command("sweep", *SWEEP, "executor=ray", "address=head:6379")
    monkeypatch.setitem(sys.modules, "grpc", None)
    assert "ray[client]" in command("sweep", *SWEEP, "executor=ray", "address=ray://head:10001")


@pytest.fixture
def slurm(monkeypatch):
    """Jobs are submitted, and then the wait for them fails."""
    submitit = pytest.importorskip("submitit")
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    seen = types.SimpleNamespace(settings={}, jobs=0, cancelled=[], record=None)

    class Job(types.SimpleNamespace):
        def results(self):
            seen.record = Path("a/slurm-jobs.json").read_text()
            raise seen.error

        def cancel(self, check):
            seen.cancelled.append(self.job_id)

    class Executor:
        def __init__(self, **settings):
            seen.settings |= settings

        update_parameters = __init__

        def map_array(self, function, overrides, *others):
            seen.jobs = len(overrides)
            return [Job(job_id=f"77_{i}") for i in range(seen.jobs)]

    seen.error = RuntimeError("timed out")
    monkeypatch.setattr(submitit, "AutoExecutor", Executor)
    return seen


def test_slurm_gets_a_job_for_each_worker_and_requeues_them(command, slurm):
    assert "timed out" in command("sweep", *SWEEP, *SLURM, "workers=4", "gpus=2")
    assert slurm.jobs == len(slurm.cancelled) == 4
    assert (slurm.settings["slurm_max_num_timeout"], slurm.settings["gpus_per_node"]) == (20, 2)
    Path("config.yaml").write_text(
        "defaults: [sweep, _self_, {override hydra/launcher: submitit_slurm}]\n"
        "hydra: {launcher: {max_num_timeout: 0, setup: [a b], additional_parameters: {nice: 5}}}"
    )
    assert "timed out" in command("sweep", "-cp", ".", *SWEEP)
    names = "max_num_timeout", "setup", "additional_parameters"
    assert [slurm.settings[f"slurm_{name}"] for name in names] == [0, ["a b"], {"nice": 5}]
    assert "partitoin" in command("sweep", *SWEEP, *SLURM, "hydra.launcher.partitoin=x")


def test_no_slurm_job_outlives_ctrl_c_or_is_duplicated_after_a_kill(command, slurm, monkeypatch):
    slurm.error = KeyboardInterrupt()
    monkeypatch.setattr(os, "_exit", sys.exit)
    assert command("sweep", *SWEEP, *SLURM, "workers=2") == 130
    assert slurm.cancelled == json.loads(slurm.record)["ids"] == ["77_0", "77_1"]
    assert not Path("a/slurm-jobs.json").exists()
    Path("a/slurm-jobs.json").write_text(slurm.record)
    calls = []
    monkeypatch.setattr(subprocess, "run", lambda line, check: calls.append(line))
    assert not command("sweep", *SWEEP)
    assert calls == [["scancel", "--quiet", "--name=todg", "77_0", "77_1"]]


def test_without_flock_a_lock_left_behind_is_named(tmp_path, monkeypatch):
    def unsupported(path):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock, "FileLock", unsupported)
    with store.locked(tmp_path), pytest.raises(ValueError, match=r"delete .*\.lock-held"):
        store.locked(tmp_path).__enter__()
    with store.locked(tmp_path):
        pass
