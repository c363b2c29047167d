"""Refusing a sweep whose networks cannot fit in memory, before they are built."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from todg_jax._checks import fits_in_memory
from todg_jax.backends.batched.backend import Batched
from todg_jax.config.keys import Config, listed
from todg_jax.config.plugins import changed_keys
from todg_jax.core.model import Model, model_of
from todg_jax.engine.batches import shortened
from todg_jax.engine.job import make_job
from todg_jax.engine.memory import require_memory
from todg_jax.engine.placement import backend_for
from todg_jax.specs.counts import COUNT_KEYS, Counts, stated_counts
from todg_jax.specs.scenario import build
from todg_jax.world.world import World

MOST_SIZES = 100_000
"""Most sizes of network need a program of their own, so this many would compile for days."""
_SIZING_KEYS = (*COUNT_KEYS, "positions", "positions.nearest")
"""The keys of a scenario that settle how many queues and links it has."""
_BYTES_PER_QUEUE = 128
"""What a built scenario takes for each device and VM: a few arrays, and their copies for a run."""


def swept_sizes(config: Config, axes: Mapping[str, list[Any]]) -> set[Counts]:
    """Return the sizes that a sweep's keys state, if all its scenarios fit in memory together."""
    inner = [key for key in axes if key.startswith("scenario.")]
    sizing = [key for key in inner if key.removeprefix("scenario.") in _SIZING_KEYS]
    number = len(config["scenario"]) * math.prod(len(axes[key]) for key in sizing)
    if number > MOST_SIZES:
        raise ValueError(
            f"the sweep has {number:,} sizes of scenario, and the limit is {MOST_SIZES:,}; sweep "
            "fewer sizes"
        )
    copies = math.prod(len(axes[key]) for key in inner if key not in sizing)
    sizes = set()
    needed = 0
    for keys, *values in itertools.product(config["scenario"], *(axes[key] for key in sizing)):
        size = stated_counts(changed_keys(keys, dict(zip(sizing, values, strict=True))))
        sizes.add(size)
        needed += _BYTES_PER_QUEUE * copies * size.queues
        fits_in_memory("just a part of this sweep's scenarios", needed, "use fewer or smaller ones")
    return sizes


def require_run_fits(scenario: World, config: Config) -> None:
    """Refuse a scenario of which this machine cannot hold even one run."""
    job = make_job(
        scenario,
        model_of(scenario).policy_type(),
        np.zeros(1, np.uint32),
        slots=listed(config["slots"])[0],
        percentiles=config["percentiles"],
    )
    backend = backend_for([job], config["backend"])
    if isinstance(backend, Batched):
        job = shortened(job)
    require_memory(job, backend)


def require_largest_fits(sizes: set[Counts], config: Config, model: Model) -> None:
    """Try the largest sizes first, with constant processes, which are quick to build."""
    plain_keys = model.reporting.plain_keys
    if plain_keys is None:
        return
    # Memory grows with both counts, and the greatest of each may be in different scenarios.
    most_queues = max(sizes, key=lambda size: size.queues)
    most_links = max(sizes, key=lambda size: size.links)
    for size in {most_queues, most_links}:
        keys = {**size._asdict(), **plain_keys}
        require_run_fits(build(keys, "of the largest size"), config)
