"""The distribution of delays, which `percentiles=True` adds to a result."""

import jax.numpy as jnp
from jax import Array

from todg_jax._loops import Loops
from todg_jax._types import Histogram

PERCENTILES = (50, 95, 99)
LEVELS = tuple(f"delay_p{level}" for level in PERCENTILES)
HISTOGRAMS = ("delay_histogram", "type_delay_histogram")
DISTRIBUTION = (*LEVELS, *(f"type_{name}" for name in LEVELS), *HISTOGRAMS)
"""The names of all that `distribution` returns."""
_ROUNDINGS = 16
"""A share that falls short of a level by so many roundings of its sum still reaches it."""


def distribution(histogram: Histogram, loops: Loops) -> dict[str, Array]:
    """Return the delays' histogram and percentiles, in all and by task type.

    A percentile is the least delay within which that share was served.
    """
    # Row 0 is for all types together.
    tables = jnp.concatenate([loops.sum_rows(histogram)[None], histogram])
    below = jnp.cumsum(tables, 1)
    served = below[:, -1:]
    shares = jnp.array(PERCENTILES)[:, None, None] / 100 - _ROUNDINGS * jnp.finfo(below.dtype).eps
    levels = jnp.where(served[:, 0] > 0, 1.0 + (below < shares * served).sum(2), 0)
    values = {}
    for name, rows in zip((*LEVELS, "delay_histogram"), (*levels, tables), strict=True):
        values[name] = rows[0]
        values[f"type_{name}"] = rows[1:]
    return values
