"""When two jobs run the same compiled program."""

from collections.abc import Hashable

import jax
import numpy as np

from todg_jax.core.job import Inputs, Program


def form_of(program: Program, inputs: Inputs) -> Hashable:
    """Return all that JAX compiles a job for. Jobs of equal forms differ only in their numbers.

    Types count as `ready` leaves them, so jobs that have been through it compare most closely.
    """
    leaves, structure = jax.tree.flatten(inputs)
    arrays = tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
    return program, structure, arrays
