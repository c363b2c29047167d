"""The trial that a GPU must pass before it is used: a short simulation, against the CPU's.

It is a real one, so it meets all that a user's will: the auction kernel inside a conditional,
inside a loop that is replayed from a command buffer.
"""

import functools
import importlib.util
import os
import warnings
from collections.abc import Sequence

import jax
import numpy as np

from todg_jax.backends.batched.backend import Batched
from todg_jax.backends.serial.backend import Serial
from todg_jax.core.job import Job
from todg_jax.core.model import model_for_keys
from todg_jax.core.result import BaseResult
from todg_jax.engine import batches, devices
from todg_jax.engine.cores import on_cores
from todg_jax.engine.devices import first_line
from todg_jax.engine.job import make_job, seed_range
from todg_jax.engine.ready import ready

_OLDEST_GPU = 7.5
"""The least compute capability that Warp's CUDA compiles for. The V100 has 7.0."""


def trial_job(first_seed: int = 0, seeds: int = 8, slots: int = 128) -> Job:
    """Return the runs of the trial, which the default model chooses."""
    scenario, policy, _ = model_for_keys({}).trial()
    job = make_job(scenario, policy, seed_range(first_seed, seeds), slots=slots, percentiles=True)
    return ready([batches.shortened(job)])[0]


def disagreement(result: BaseResult, expected: BaseResult) -> str | None:
    """Say how some runs differ from those on the CPU, if they do."""
    if np.any(result.fault):
        return "a run ended with a fault"
    for name, tolerance in model_for_keys({}).trial().tolerances.items():
        gaps = getattr(result, name) / getattr(expected, name) - 1
        widest = np.abs(gaps).max()
        # Chance averages out over the runs, and a fault does not.
        if not (widest <= tolerance and abs(gaps.mean()) <= tolerance / np.sqrt(len(gaps))):
            return f"its {name} is up to {widest:.2%} off"
    return None


def kernel_obstacle(device: jax.Device) -> str | None:
    """Say why the auction kernel cannot be used on a device. If it can, it is loaded there."""
    if os.environ.get("TODG_JAX_GPU_KERNEL") == "0":
        return "TODG_JAX_GPU_KERNEL is 0"
    if importlib.util.find_spec("warp") is None:
        return "warp-lang is not installed"
    if device.platform != "cpu":
        if "cuda" not in device.client.platform_version.lower():
            return "it needs an NVIDIA card"
        if float(device.compute_capability) < _OLDEST_GPU:
            return f"it needs compute capability {_OLDEST_GPU}, and this card has less"
    return _load_failure(device, jax.dtypes.canonicalize_dtype(float).name)


@functools.cache
def _load_failure(device: jax.Device, precision: str) -> str | None:
    """Load the kernel on a device, once, and say why if that fails."""
    try:
        from todg_jax.backends.batched import warp_auction

        warp_auction.load_on(device, precision)
    except Exception as error:  # A driver or a compiler can fail in any way.
        warnings.warn(
            f"the auction kernel cannot be loaded on {device.device_kind} ({first_line(error)}), "
            "so the slower portable form is used; TODG_JAX_GPU_KERNEL=0 skips the attempt",
            stacklevel=2,
        )
        return first_line(error)
    return None


def describe(backend: Batched) -> str:
    """Name a batched form, for a message."""
    auction = "the auction kernel" if backend.kernel else "the portable form"
    if backend.replay:
        return f"{auction} with replayed loops"
    return auction


def failure(device: jax.Device, backend: Batched) -> str | None:
    """Say why a device cannot run a form. A GPU is put to the trial once for each precision."""
    obstacle = kernel_obstacle(device) if backend.kernel else None
    if obstacle or not devices.is_accelerator(device):
        return obstacle
    return _tried(device, backend, jax.enable_x64.value)


@functools.cache
def _tried(device: jax.Device, backend: Batched, x64: bool) -> str | None:
    """Hold the trial, and say why if it fails. `x64` only keeps the cached answers apart."""
    try:
        with jax.core.eval_context(), devices.off_gpus():
            # A command buffer is recorded in the first call, and updated in the second.
            cause = _try(device, backend, trial_job(0)) or _try(device, backend, trial_job(100))
    except Exception as error:  # A driver, a compiler or a launch can fail in any way.
        cause = first_line(error)
    if cause:
        warnings.warn(
            f"{describe(backend)} failed its trial on {device.device_kind} {device.id} ({cause}), "
            "so another form or device is used; please report what python -m todg_jax.check prints",
            stacklevel=2,
        )
    return cause


def _try(device: jax.Device, backend: Batched, job: Job) -> str | None:
    (batch,) = batches.plan([job], backend, [device])
    result = batches.launch([job], batch, backend, device)
    if not devices.has_cpu():
        return disagreement(result, result)  # Faults and NaN still show.
    (expected,) = on_cores([job], Serial(), threads=1, done=lambda runs: None)
    return disagreement(result, expected)


def passing(backend: Batched, candidates: Sequence[jax.Device]) -> list[jax.Device]:
    """Return those of some devices that can run a form."""
    return [device for device in candidates if failure(device, backend) is None]


def forms(candidates: Sequence[jax.Device]) -> list[Batched]:
    """Return the forms that are worth a trial on some devices, the fastest first."""
    kernels = [True, False]
    if all(kernel_obstacle(device) for device in candidates):
        kernels = [False]
    # A crash in a command buffer cannot be caught, so the user's own flag has the last word.
    replays = [True, False]
    if "xla_gpu_enable_command_buffer" in os.environ.get("XLA_FLAGS", ""):
        replays = [False]
    return [Batched(kernel, replay) for kernel in kernels for replay in replays]


def best_form(candidates: Sequence[jax.Device]) -> Batched | None:
    """Return the fastest form that one of some devices can run, if there is any."""
    return next((form for form in forms(candidates) if passing(form, candidates)), None)
