"""Choosing a backend."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from jax import lax

from todg_jax._checks import one_of
from todg_jax.backends.batched.backend import Batched
from todg_jax.backends.serial.backend import Serial
from todg_jax.core.job import Job
from todg_jax.engine import cost, devices, trial
from todg_jax.engine.job import BACKENDS

T = TypeVar("T")
Backend = Serial | Batched


def require_cpu() -> None:
    """Refuse work for the cores if JAX has been told to leave them out."""
    if not devices.has_cpu():
        raise ValueError(
            "backend='serial', and runs that a GPU has failed, need JAX's CPU platform; add cpu to "
            "JAX_PLATFORMS"
        )


def gpus_should_win(jobs: Sequence[Job], threads: int) -> bool:
    """Return whether the GPUs should finish first, if they pass their trial. None is run here."""
    if not devices.has_accelerator():
        return False
    on_cores = cost.seconds_on_cores(jobs, threads)
    # Even asking which forms a card can run takes seconds, so a short job does not ask.
    if on_cores < cost.COMPILATION:
        return False
    cards = devices.default_devices()
    return cost.seconds_on_devices(jobs, trial.forms(cards)[0], cards) < on_cores


def choose(name: str, jobs: Sequence[Job], threads: int) -> Backend:
    """Return the named backend, or for "auto" the one that should finish these jobs first.

    If no device passes its trial, that is the serial one whatever the name.
    """
    if one_of("backend", name, BACKENDS) == "serial":
        require_cpu()
        return Serial()
    is_free = name == "auto" and devices.has_cpu()
    if is_free and not gpus_should_win(jobs, threads):
        return Serial()
    batched = trial.best_form(devices.default_devices())
    if batched is None:
        return Serial()
    if is_free:
        # The trial may have left a slower form, or fewer devices.
        cards = trial.passing(batched, devices.default_devices())
        if cost.seconds_on_cores(jobs, threads) <= cost.seconds_on_devices(jobs, batched, cards):
            return Serial()
    return batched


def _batched_here() -> Batched:
    """Return the form for work that cannot leave the default device, even if that has failed."""
    return trial.best_form(devices.default_devices()[:1]) or Batched(kernel=False, replay=False)


def for_default_device() -> Backend:
    """Return the backend for work whose data is on JAX's default device, and should stay there."""
    if devices.has_accelerator():
        return _batched_here()
    return Serial()


def staged(name: str, build: Callable[[Backend], T]) -> T:
    """Return what `build` adds to a caller's program. That program's platform settles "auto"."""
    if one_of("backend", name, BACKENDS) == "serial":
        return build(Serial())
    if name == "batched":
        return build(_batched_here())
    # A program that is traced without a GPU may still be exported for one.
    batched = _batched_here() if devices.has_accelerator() else Batched(kernel=False)
    try:
        return lax.platform_dependent(cpu=lambda: build(Serial()), default=lambda: build(batched))
    except ValueError:
        if devices.has_accelerator():
            raise
    # The batched form's limits on size must not stop a program that is most likely for this CPU.
    return build(Serial())
