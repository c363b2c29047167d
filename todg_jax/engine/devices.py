"""JAX's devices: the one place that asks what hardware there is."""

import contextlib
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def default_devices() -> list[jax.Device]:
    """Return the devices of JAX's default kind, or the one that the user has made the default."""
    chosen = jax.config.values["jax_default_device"]
    if isinstance(chosen, jax.Device):
        return [chosen]
    return jax.local_devices(backend=chosen)


def is_accelerator(device: jax.Device) -> bool:
    """Tell whether a device is anything but a CPU."""
    return device.platform != "cpu"


def has_accelerator() -> bool:
    """Tell whether JAX's default device is an accelerator."""
    return is_accelerator(default_devices()[0])


def has_cpu() -> bool:
    """Tell whether JAX may use the CPU, which JAX_PLATFORMS can forbid."""
    try:
        return bool(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return False


def off_gpus() -> contextlib.AbstractContextManager:
    """Make the CPU the default device. The first array on a GPU claims most of its memory."""
    if has_accelerator() and has_cpu():
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()


def confined(backend: str) -> contextlib.AbstractContextManager:
    """Keep all work off the GPUs if the backend that the user has named is "serial"."""
    if backend == "serial":
        return off_gpus()
    return contextlib.nullcontext()


def confining(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function do all its work `confined` by its keyword argument `backend`."""

    @functools.wraps(function)
    def wrapped(*arguments: P.args, **keywords: P.kwargs) -> T:
        with confined(str(keywords.get("backend"))):
            return function(*arguments, **keywords)

    return wrapped


def first_line(error: Exception) -> str:
    """Return the gist of an error. Those of drivers and compilers can run to pages."""
    return (str(error).strip().splitlines() or [repr(error)])[0][:200]
