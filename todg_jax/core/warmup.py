"""Choosing a run's warm-up by MSER (White, Simulation 69(6), 1997).

The run is cut into batches of slots. The rule leaves out the first batches, as many as make the
standard error of the remaining ones' mean least, and at most half of them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import ratio
from todg_jax._types import Real, Tree
from todg_jax.core.measure import Measure

BATCHES = 100
_LEAST_SQUARES = 1e-9
"""This floor keeps rounding from choosing among the equally good cuts of a constant series."""


class Levels(NamedTuple):
    """What must settle, in one slot."""

    backlog: Real
    """All that is queued."""
    finished: Real
    """What has left the system in this slot, after being served."""
    delay_sum: Real
    """The sum of its delays."""
    progress: Real
    """The share of the run that came before this slot."""


class Unsettled(Measure):
    """The share of a run that MSER leaves out, for the backlog or for the mean delay if more.

    Its samples are `Levels`, which each model gives for its own slots.
    """

    combine = "sum"

    def sample(self, slot: Levels) -> Array:
        values = jnp.stack([1, slot.backlog, slot.finished, slot.delay_sum])
        in_batch = jnp.arange(BATCHES) == jnp.floor(slot.progress * BATCHES)
        return values[:, None] * in_batch

    def report(self, combined: Array, network: Tree, slots: Real) -> Real:
        count, backlog, finished, delay_sum = combined
        return jnp.maximum(truncation(backlog, count), truncation(delay_sum, finished)) / BATCHES


def truncation(sums: Array, weights: Array) -> Array:
    """Count the batches to leave out of the series `sums / weights`. One of no weight is absent."""
    means = ratio(sums, weights)
    means = ratio(means, means.max())
    # Each row of `kept` is one candidate cut.
    cuts = jnp.arange(len(sums) // 2 + 1)
    kept = (jnp.arange(len(sums)) >= cuts[:, None]) & (weights > 0)
    count = kept.sum(1)
    centre = ratio((kept * means).sum(1), count)
    squares = (kept * (means - centre[:, None]) ** 2).sum(1)
    return jnp.where(count > 1, (squares + _LEAST_SQUARES) / count**2, jnp.inf).argmin()
