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


def _check_hydra(overrides: list[str], uses_ray: bool) -> None:
    """Refuse all of Hydra's own settings but those of a launcher that is in use."""
    keys = [text.lstrip("+~").partition("=")[0] for text in overrides]
    for key in keys:
        if key.startswith("hydra.searchpath"):
            raise ValueError(f"{key} is not supported; use --config-dir")
        if key.startswith(("hydra/sweeper", "hydra.sweeper")):
            raise ValueError(f"{key} is not supported; a sweep is a grid of its own keys")
    if overrides and (uses_ray or "hydra/launcher" not in keys):
        raise ValueError(
            f"{overrides[0]} applies only with hydra/launcher=..., and not on Ray; "
            "results go to out"
        )


@contextlib.contextmanager
def open_executor(config: Config, hydra: list[str], places: Sequence[Path]) -> Iterator[Executor]:
    """Open the executor that a sweep's keys and its overrides for `hydra` ask for.

    Enter this before JAX starts: Ray forks, and a driver must leave the GPUs to its workers.
    """
    uses_ray = one_of("executor", config["executor"], ("local", "ray")) == "ray"
    _check_hydra(hydra, uses_ray)
    if config["address"] is not None and not uses_ray:
        raise ValueError("address names a Ray cluster; add executor=ray")
    if uses_ray or hydra:
        # This comes too late in a program that has used JAX already, and `off_gpus` then holds.
        jax.config.update("jax_platforms", "cpu")
    elif config["gpus"] is not None:
        raise ValueError(
            "gpus applies to the workers of Ray or Slurm; here every visible GPU is used, and "
            "backend=serial uses none"
        )
    session: contextlib.AbstractContextManager = contextlib.nullcontext()
    executor: Executor
    if uses_ray:
        executor = on_ray.OnRay(config["backend"], config["workers"], config["gpus"])
        session = executor.session(config["address"])
    elif hydra:
        executor = Launched(config["backend"], config["workers"], config["gpus"], hydra, places)
    else:
        executor = Executor(config["backend"], config["workers"])
    # Only runs are worth a GPU's trial and compilation. Optima and tables stay on the CPU.
    with session, off_gpus():
        yield executor
