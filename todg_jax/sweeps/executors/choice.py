"""From a sweep's keys to its executor."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax

from todg_jax._checks import one_of
from todg_jax.config.keys import Config
from todg_jax.engine.devices import off_gpus
from todg_jax.sweeps.executors import on_ray
from todg_jax.sweeps.executors.base import Executor
from todg_jax.sweeps.executors.launcher import Launched


@contextlib.contextmanager
def open_executor(config: Config, hydra: list[str], places: Sequence[Path]) -> Iterator[Executor]:
    """Enter this before JAX starts: Ray forks, and a driver must leave the GPUs to its workers."""
    backend, workers, gpus = config["backend"], config["workers"], config["gpus"]
    uses_ray = one_of("executor", config["executor"], ("local", "ray")) == "ray"
    keys = [text.lstrip("+~").partition("=")[0] for text in hydra]
    for key in keys:
        if key.startswith(("hydra/sweeper", "hydra.sweeper", "hydra.searchpath")):
            remedy = "use --config-dir" if "search" in key else "a sweep is a grid of its own keys"
            raise ValueError(f"{key} is not supported; {remedy}")
    if hydra and (uses_ray or "hydra/launcher" not in keys):
        raise ValueError(
            f"{hydra[0]} applies only with hydra/launcher=..., and not on Ray; results go to out"
        )
    if config["address"] is not None and not uses_ray:
        raise ValueError("address names a Ray cluster; add executor=ray")
    if not (uses_ray or hydra):
        if gpus is not None:
            raise ValueError(
                "gpus applies to the workers of Ray or Slurm; here every visible GPU is used, and "
                "backend=serial uses none"
            )
        executor = Executor(backend, workers)
        # Only runs are worth a GPU's trial and compilation. Optima and tables stay on the CPU.
        with off_gpus():
            yield executor
        return
    jax.config.update("jax_platforms", "cpu")
    # That comes too late in a program that has used JAX already, and `off_gpus` then holds.
    if uses_ray:
        with on_ray.session(config["address"], backend, workers, gpus) as executor, off_gpus():
            yield executor
    else:
        with off_gpus():
            yield Launched(backend, workers, gpus, hydra, places)
