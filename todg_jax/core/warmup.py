"""Choosing a run's warm-up by MSER (White, Simulation 69(6), 1997).

The run is cut into batches of slots. The rule leaves out the first batches, as many as make the
standard error of the remaining ones' mean least, and at most half of them.
"""

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import ratio
from todg_jax._types import Real
from todg_jax.core.measure import Measure, Slot
from todg_jax.fluid.network import Network

BATCHES = 100


class Unsettled(Measure):
    """The share of a run that MSER leaves out, for the backlog or for the mean delay if more."""

    combine = "sum"

    def sample(self, slot: Slot) -> Array:
        backlog = slot.backlog.sum() + slot.server_backlog.sum()
        values = jnp.stack(
            [1, backlog, slot.delivered.amount.sum(), slot.delivered.delay_sum.sum()]
        )
        return values[:, None] * (jnp.arange(BATCHES) == jnp.floor(slot.progress * BATCHES))

    def report(self, combined: Array, network: Network, slots: Real) -> Real:
        count, backlog, served, delay_sum = combined
        return jnp.maximum(truncation(backlog, count), truncation(delay_sum, served)) / BATCHES


def truncation(sums: Array, weights: Array) -> Array:
    """The batches to leave out of the series `sums / weights`. One without weight is no sample."""
    means = ratio(sums, weights)
    means = ratio(means, means.max())
    kept = (jnp.arange(len(sums)) >= jnp.arange(len(sums) // 2 + 1)[:, None]) & (weights > 0)
    count = kept.sum(1)
    centre = ratio((kept * means).sum(1), count)
    squares = (kept * (means - centre[:, None]) ** 2).sum(1)
    # The floor keeps rounding from choosing among the equally good cuts of a constant series.
    return jnp.where(count > 1, (squares + 1e-9) / count**2, jnp.inf).argmin()
