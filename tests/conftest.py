import gc
import os
import runpy
import sys

import jax
import pytest
from jax._src import compiler

from todg_jax.backends.options import known
from todg_jax.engine import batches, cores, devices
from todg_jax.fluid.bounds import hindsight, optimum

# Two devices, to test the spreading that GPUs get.
jax.config.update("jax_num_cpu_devices", 2)

SKIPPED = "while-loop-invariant-code-motion,simplify-while-loops"
QUICK = (
    ("xla_backend_optimization_level", 0),
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_parallel_codegen_split_count", 1),
    ("xla_disable_hlo_passes", SKIPPED),
)
WITH_OPTIONS = {
    "runs": cores,
    "batches": batches,
    "optimum": optimum,
    "hindsight": hindsight,
}
"""The programs that set their own options. `optimised("runs")` keeps those for `runs` alone."""


@pytest.fixture(scope="session", autouse=True)
def _shared_compilations(tmp_path_factory):
    """One cache for all workers and the commands they start, and none in the user's home."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    os.environ["XDG_CACHE_HOME"] = str(folder)
    from todg_jax.config.command import cache_compilations

    cache_compilations()
    gc.freeze()
    gc.set_threshold(50_000)
    yield
    gc.freeze()  # Or pytest would search all of JAX's caches for garbage, several times over.


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def _quick_compilations(request, monkeypatch):
    """Most runs are too short to need fast code, and compile in half the time without it."""
    marker = request.node.get_closest_marker("optimised")
    if marker and not marker.args:
        return
    quick, usual = known(QUICK), compiler.get_compile_options

    def options(*arguments, env_options_overrides=None, **keys):
        return usual(*arguments, env_options_overrides=env_options_overrides or quick, **keys)

    monkeypatch.setattr(compiler, "get_compile_options", options)
    for name in WITH_OPTIONS.keys() - set(marker.args if marker else ()):
        module = WITH_OPTIONS[name]
        monkeypatch.setattr(module, "COMPILER_OPTIONS", (*module.COMPILER_OPTIONS, *QUICK))
    # A batch keeps its barriers, as it does on a GPU, and is then up to a third smaller.
    barriers = "xla_disable_hlo_passes", f"{SKIPPED},cse_barrier_expander"
    monkeypatch.setattr(batches, "COMPILER_OPTIONS", (*batches.COMPILER_OPTIONS, barriers))
    if not marker:
        # Storing a quick program costs more, on average, than the other worker gains from it.
        monkeypatch.setattr(compiler, "_cache_write", lambda *_: None, raising=False)


@pytest.fixture
def one_device(monkeypatch):
    """Each device compiles a batch's program for itself."""
    monkeypatch.setattr(devices, "default_devices", lambda: jax.devices()[:1])


@pytest.fixture(params=["serial", "batched"])
def backend(request):
    return request.param


@pytest.fixture
def command(monkeypatch, tmp_path):
    """Run a command in this process, in an empty folder. Returns its error message, if any."""
    monkeypatch.chdir(tmp_path)

    def run(module, *arguments):
        monkeypatch.setattr(sys, "argv", [module, *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            runpy.run_module(f"todg_jax.{module}", run_name="__main__")
        return stop.value.code

    return run
