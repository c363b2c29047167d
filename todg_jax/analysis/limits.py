"""Refusing a study that is too large, before any of it is built."""

import jax
import numpy as np

from todg_jax._checks import fits_in_memory
from todg_jax.core.job import Job
from todg_jax.engine.choice import for_default_device
from todg_jax.engine.memory import run_bytes

MOST_STEPS = 10_000_000
"""More steps of an optimiser would take weeks, and each leaves an entry in its history."""
_BYTES_PER_JOB = 10_000
_BYTES_PER_RUN = 4000
_BYTES_PER_NUMBER = 32
"""The bytes for each number of a policy and each queue of a result, with their copies."""


def require_network(job: Job) -> None:
    """Require the memory for one run of this job."""
    size = run_bytes(job, for_default_device())
    fits_in_memory(f"a network of {job.links:,} links", size, "use fewer devices or links")


def require_room(what: str, job: Job, jobs: int, seeds: int, remedy: str) -> None:
    """Require the memory to run `job`, and to hold so many like it with their results."""
    require_network(job)
    scenario, policy, _ = job.inputs
    numbers = sum(np.size(leaf) for leaf in jax.tree.leaves(policy))
    # A result has a few numbers for each device, and at most for each task type of each server.
    queues = scenario.devices + scenario.servers * scenario.types
    results = seeds * (_BYTES_PER_RUN + _BYTES_PER_NUMBER * queues)
    each = _BYTES_PER_JOB + _BYTES_PER_NUMBER * numbers + results
    fits_in_memory(what, float(jobs) * each, remedy)
