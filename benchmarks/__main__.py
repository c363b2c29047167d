"""Time the simulator, on Linux with nothing else running: python -m benchmarks [SECTION ...]"""

import compileall
import contextlib
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import jax
import numpy as np

from benchmarks.timing import seconds, table
from todg_jax.backends.serial.vectors import instruction_set

CORES = sorted(os.sched_getaffinity(0))
STRETCH = 3
# This process only asks whether there is a GPU, and leaves its memory to the others.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def run(
    *arguments: object, cores: int = 1, pause: Callable[[], None] | None = None, **env: str
) -> tuple[str, float, float]:
    """A module's output, its seconds and its peak memory in MiB, on the first `cores` cores.

    With `pause`, the module and its clock stop every `STRETCH` seconds while that is called.
    """
    os.sched_setaffinity(0, CORES[:cores])
    command, start = [sys.executable, "-m", *map(str, arguments)], time.perf_counter()
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        child = subprocess.Popen(command, stdout=output, stderr=errors, env=os.environ | env)
        with ThreadPoolExecutor(1) as pool:
            ended = pool.submit(os.wait4, child.pid, 0)
            while pause and not wait([ended], STRETCH).done:
                # It may be ending at this very moment.
                with contextlib.suppress(ProcessLookupError), contextlib.ExitStack() as stopped:
                    os.kill(child.pid, signal.SIGSTOP)
                    stopped.callback(os.kill, child.pid, signal.SIGCONT)
                    start += seconds(pause)
            _, status, usage = ended.result()
        taken = time.perf_counter() - start
        output.seek(0)
        if status:
            errors.seek(0)
            sys.exit(output.read() + errors.read())
        return output.read(), taken, usage.ru_maxrss / 1024


def peers() -> None:
    """Time a slot with this CPU's widest vectors, and with AVX2 too if those are AVX-512."""
    print(run("benchmarks.peers")[0], end="")
    if instruction_set() == "AVX-512":
        avx2()


def avx2() -> None:
    """Time a slot with XLA, Numba and NumPy all held to AVX2, as on most laptops."""
    from llvmlite import binding
    from numpy._core._multiarray_umath import __cpu_dispatch__ as numpy_targets

    # Numba keeps its tuning for this CPU, and loses only the wider instructions.
    features = binding.get_host_cpu_features()
    for name in features:
        if name.startswith(("avx512", "avx10", "evex512", "amx")):
            features[name] = False
    held = {
        "XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_max_isa=AVX2",
        "NUMBA_CPU_FEATURES": features.flatten(),
        "NPY_DISABLE_CPU_FEATURES": " ".join(
            name for name in numpy_targets if name.startswith(("AVX512", "X86_V4"))
        ),
    }
    print(run("benchmarks.peers", **held)[0], end="")


def tasks() -> None:
    print(run("benchmarks.tasks")[0], end="")


def cores() -> None:
    print(run("benchmarks.cores", cores=2)[0], end="")


def _count_for_a_gpu(module: str) -> None:
    compiler = {"JAX_PLATFORMS": "cpu", "PYTHONPATH": os.environ.get("GPU_COMPILER", "")}
    print(run(module, cores=len(CORES), **compiler)[0], end="")


def city() -> None:
    output, _, memory = run("benchmarks.city")
    print(f"{output}The whole process held at most {memory:,.0f} MiB; the limit is 2 GB.\n")
    _count_for_a_gpu("benchmarks.gpu.city")


def gpu() -> None:
    _count_for_a_gpu("benchmarks.gpu.counts")
    if jax.devices()[0].platform == "cpu":
        print("JAX finds no GPU here, so nothing was run or timed on one.")
    else:
        print(run("todg_jax.check", cores=len(CORES))[0], end="")


def traces() -> None:
    print(run("benchmarks.traces")[0], end="")


def interfaces() -> None:
    print(run("benchmarks.interfaces")[0], end="")


def learning() -> None:
    print(run("benchmarks.learning", cores=2)[0], end="")


def growth() -> None:
    def measure(*size: int) -> list[str]:
        output, _, memory = run("benchmarks.point", *size)
        compiling, ours = map(float, output.split())
        against = ""
        if size[3:5] == (1, 1) and size[5] <= 2000:
            again, peer = map(float, run("benchmarks.point", *size, "peer")[0].split()[1:])
            against = f"{peer / again:.1f}"
        return [
            *(f"{n:,}" for n in size),
            f"{ours:,.1f}",
            against,
            f"{compiling:.1f}",
            f"{memory:.0f}",
        ]

    paper = 45, 20, 3
    sizes = [(*paper, 1, seeds, 2000) for seeds in (1, 10, 100)]
    sizes += [(*paper, 1, 1, slots) for slots in (20_000, 200_000)]
    sizes += [(*paper, delta, 10, 2000) for delta in (5, 15)]
    sizes += [(*network, 1, 1, 2000) for network in [(100, 20, 3), (45, 40, 3), (45, 20, 30)]]
    sizes += [(300, 60, 10, 1, 1, 1000), (1000, 200, 30, 1, 1, 200)]
    table(
        "N | L | M | delta | Seeds | Slots | Microseconds per slot | NumPy's time against it | "
        "Compile (s) | Peak MiB",
        (measure(*size) for size in sizes),
    )


def cache() -> None:
    with tempfile.TemporaryDirectory() as folder:
        runs = [
            run("benchmarks.point", 45, 20, 3, 1, 1, 10, JAX_COMPILATION_CACHE_DIR=folder)
            for _ in range(2)
        ]
    table(
        "First call | Seconds",
        zip(
            ("Cold", "With the cache"), (f"{float(r[0].split()[0]):.1f}" for r in runs), strict=True
        ),
    )


def _commands(cases: list[tuple], rounds: int) -> None:
    """Each command's median, against NumPy's time before, during and after it."""
    from benchmarks import baselines

    units: list[float] = []

    def sample() -> None:
        """Time 720,000 slots, shared between two cores."""
        units.append(36 * seconds(lambda: baselines.numpy_scipy(0, 10_000)))

    def measure(label: str, cores: int, module: str, *keys: str) -> list[object]:
        found = []
        for _ in range(rounds):
            with tempfile.TemporaryDirectory() as folder:
                for turn in range(1 if "cold" in label else 2):
                    units.clear()
                    sample()
                    command = module, *keys, f"out={Path(folder, str(turn))}"
                    _, taken, memory = run(
                        *command, cores=cores, pause=sample, XDG_CACHE_HOME=folder
                    )
            sample()
            # The harmonic mean gives the work that NumPy would have done in the same time.
            found.append([taken, taken / statistics.harmonic_mean(units), memory])
        taken, against, memory = np.median(found, 0)
        return [label, cores, f"{taken:.1f}", f"{against:.2f}", f"{memory:.0f}"]

    # An installed package has its bytecode.
    compileall.compile_dir("todg_jax", quiet=1)
    header = "Whole command | Cores | Seconds | Against NumPy | Peak MiB"
    table(header, (measure(*case) for case in cases))


def sweeps() -> None:
    sizes = "policy=todg,sca,greedy epsilon=20 delta=1 zeta=0.1 scenario.devices=range(15,105,15)"
    cases = [
        ("The default sweep, cold", 2, "todg_jax.sweep"),
        ("The default sweep again", 2, "todg_jax.sweep"),
        ("Six sizes and three policies, cold", 2, "todg_jax.sweep", *sizes.split()),
    ]
    _commands(cases, rounds=5)


def large() -> None:
    short = "delta=1", "zeta=0.1", "slots=20", "seeds=100"
    cases = [
        ("The default sweep with 100 seeds, cold", 2, "todg_jax.sweep", "seeds=100"),
        ("100,000 runs of 20 slots, cold", 2, "todg_jax.sweep", "epsilon=range(0,1000)", *short),
        ("All figures of the paper, cold", 2, "todg_jax.figures"),
    ]
    _commands(cases, rounds=1)


if __name__ == "__main__":
    every = sweeps, large, peers, tasks, city, cores, growth, cache, interfaces, learning, traces
    every += (gpu,)
    sections = {section.__name__: section for section in (*every, avx2)}
    if not set(sys.argv[1:]) <= set(sections):
        sys.exit(f"{__doc__}\nsections: {', '.join(sections)}")
    for name in sys.argv[1:] or [section.__name__ for section in every]:
        sections[name]()
