"""Exact matching, for reference."""

import jax.numpy as jnp

from todg_jax._types import Weights
from todg_jax.matching.result import Matching


def hungarian(weights: Weights) -> Matching:
    """Match non-negative weights (L, N) with optax's Hungarian method."""
    from optax.assignment import hungarian_algorithm

    # optax minimises a cost, and a common scale keeps its labels from overflowing.
    top = weights.max()
    channel, device = hungarian_algorithm(-weights / jnp.where(top > 0, top, 1))
    # It fills the smaller side, also with pairs of no weight.
    channel = jnp.where(weights[channel, device] > 0, channel, -1).astype(jnp.int32)
    unmatched = jnp.full(weights.shape[1], -1, jnp.int32)
    return Matching.of(unmatched.at[device].set(channel))
