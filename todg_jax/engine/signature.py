"""When two jobs run the same compiled program."""

from collections.abc import Hashable

import jax
import numpy as np

from todg_jax.core.job import Job


def signature_of(job: Job) -> Hashable:
    """Return all that JAX compiles a job for. Jobs of one signature differ only in numbers."""
    leaves, structure = jax.tree.flatten(job.inputs)
    # A plain number has no type until `ready` gives it one.
    arrays = tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
    return job.program, structure, arrays
