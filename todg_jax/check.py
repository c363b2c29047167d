"""Say what this machine will use and why, check each device against the CPU, and time it.

The exit status is 1 if something disagrees or fails, and otherwise 0, also with no GPU.
"""

import argparse
import importlib.metadata
import os
import platform
import shutil
import sys
import time
import warnings

import jax

from todg_jax._version import __version__
from todg_jax.backends.serial.backend import Serial
from todg_jax.backends.serial.vectors import instruction_set
from todg_jax.config.command import cache_compilations
from todg_jax.core.job import Job
from todg_jax.core.model import model_for_keys
from todg_jax.engine import choice, cost, devices, trial
from todg_jax.engine.job import make_job, seed_range
from todg_jax.engine.placement import backend_for, run_jobs
from todg_jax.engine.ready import ready
from todg_jax.engine.threads import cores
from todg_jax.specs.scenario import scenario

_PACKAGES = ("jax", "jaxlib", "jax-cuda12-plugin", "jax-cuda13-plugin", "warp-lang", "numpy")
_VARIABLES = ("JAX_", "XLA_", "TODG_JAX_", "CUDA_VISIBLE_DEVICES")
_SLOTS = 2000
_RUNS_FOR_A_CORE = 16
_RUNS_FOR_A_GPU = 4096
_EXAMPLE_RUNS = (360, 100_000)
"""As many as in the default sweep, and enough to fill any GPU."""


def _paper(runs: int) -> Job:
    """Return runs of the default scenario, in which the trial's policy matches in every slot."""
    policy = model_for_keys({}).trial().policy.replace(delta=1)
    return make_job(scenario("paper"), policy, seed_range(0, runs), slots=_SLOTS, percentiles=True)


def _microseconds(runs: int, backend: choice.Backend, device: jax.Device) -> float:
    """Time one slot of one run of `paper`, among so many. A first call compiles it."""
    jobs = [_paper(runs)]
    with jax.default_device(device):
        run_jobs(jobs, backend)
        start = time.perf_counter()
        run_jobs(jobs, backend)
    return 1e6 * (time.perf_counter() - start) / runs / _SLOTS


def _show_software() -> None:
    print(f"todg-jax {__version__}, Python {platform.python_version()}, {platform.platform()}")
    for name in _PACKAGES:
        for package in importlib.metadata.distributions(name=name):
            print(f"{name} {package.version}")
    for name, value in sorted(os.environ.items()):
        if name.startswith(_VARIABLES):
            print(f"{name}={value}")


def _check_cpu() -> bool:
    """Check the CPU's single kernel against the plain form of the same run."""
    if not devices.has_cpu():
        print("CPU: JAX_PLATFORMS leaves it out, so nothing can be compared with it; add cpu")
        return False
    print(f"CPU: {platform.machine()}, {cores()} cores, vectors: {instruction_set()}")
    with devices.off_gpus():
        jobs = [trial.trial_job()]
        (result,) = run_jobs(jobs, Serial(), check=False)
        (expected,) = run_jobs(jobs, Serial(kernel=False), check=False)
        cause = trial.disagreement(result, expected)
        if cause:
            print(f"  the single kernel FAILED against the plain form: {cause}")
            return False
        print("  the single kernel agrees with the plain form")
    cpu = jax.local_devices(backend="cpu")[0]
    taken = _microseconds(_RUNS_FOR_A_CORE * cores(), Serial(), cpu)
    print(f"  {taken:.3g} microseconds for a slot of a run of paper, on all cores together")
    return True


def _check_gpu(device: jax.Device) -> bool:
    """Put a GPU to its trial, and time the first form that passes."""
    version = " ".join(device.client.platform_version.split())
    print(f"GPU {device.id}: {device.device_kind}, {version}")
    obstacle = trial.kernel_obstacle(device)
    if obstacle:
        print(f"  the auction kernel is not used: {obstacle}")
    sound = True
    for form in trial.forms([device]):
        cause = trial.failure(device, form)
        if cause:
            print(f"  {trial.describe(form)} FAILED: {cause}")
            sound = False
            continue
        print(f"  {trial.describe(form)} agrees with the CPU, twice")
        with warnings.catch_warnings(record=True) as mishaps:
            warnings.simplefilter("always", UserWarning)
            taken = _microseconds(_RUNS_FOR_A_GPU, form, device)
        # A batch that fails is run elsewhere, and its time is then not this form's.
        for mishap in mishaps:
            if issubclass(mishap.category, UserWarning):
                print(f"  FAILED while it was timed: {mishap.message}")
                sound = False
        seconds = cost.batch_seconds([_paper(1)], form, _RUNS_FOR_A_GPU, device)
        modelled = 1e6 * seconds / _RUNS_FOR_A_GPU / _SLOTS
        print(
            f"  {taken:.3g} microseconds for a slot of a run of paper, among {_RUNS_FOR_A_GPU:,}; "
            f"the cost model expects {modelled:.3g}"
        )
        break
    return sound


def _show_choices() -> None:
    """Show what "auto" takes for a small job and for a large one, and the times behind that."""
    cards = devices.default_devices()
    form = trial.best_form(cards)
    if form is None:
        print("backend=auto uses the CPU, since no GPU has passed its trial.")
        return
    for runs in _EXAMPLE_RUNS:
        jobs = ready([_paper(runs)])
        on_cores = cost.seconds_on_cores(jobs, cores())
        on_cards = cost.seconds_on_devices(jobs, form, trial.passing(form, cards))
        print(
            f"backend=auto is {backend_for(jobs, 'auto').name} for {runs:,} runs of paper: the "
            f"model expects {on_cores:,.0f} s on the CPU and {on_cards:,.0f} s on GPUs."
        )


def _check_devices() -> bool:
    """Check the CPU and every GPU, and tell whether all are sound."""
    sound = _check_cpu()
    if devices.has_accelerator():
        for device in devices.default_devices():
            sound &= _check_gpu(device)
        _show_choices()
        return sound
    print("backend=auto uses the CPU, since JAX finds no GPU.")
    if shutil.which("nvidia-smi"):
        print("There is an NVIDIA driver. To use its cards, install the extra cuda12 or cuda13.")
    return sound


def main() -> int:
    """Print the report, and return the exit status."""
    argparse.ArgumentParser(prog="python -m todg_jax.check", description=__doc__).parse_args()
    cache_compilations()
    print("Paste this block into a bug report. Compiling may take a minute.\n\n```text")
    _show_software()
    try:
        sound = _check_devices()
    except Exception as error:  # The report is most needed where even JAX cannot start.
        print(f"FAILED: {type(error).__name__}: {devices.first_line(error)}")
        sound = False
    print("```")
    return int(not sound)


if __name__ == "__main__":
    # A crash in a driver must not take the lines before it along.
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    sys.exit(main())
