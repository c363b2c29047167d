"""The step by which both bounds lower their duals."""

from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp

from todg_jax._types import Tree

if TYPE_CHECKING:
    import optax

Prices = TypeVar("Prices")


def adam(rate: float, steps: int, momentum: float) -> "optax.GradientTransformation":
    """Return an Adam whose rate falls to 0 in so many steps, after which the prices rest."""
    import optax

    # Slopes may be of any size, so Adam's guard against a division by 0 must be far below them.
    return optax.adam(optax.cosine_decay_schedule(rate, steps), b1=momentum, b2=0.95, eps=1e-20)


def moved(prices: Prices, steps: Tree, units: Prices) -> Prices:
    """Move each price by a step in its own unit. No price falls below 0."""
    return jax.tree.map(
        lambda price, step, unit: jnp.maximum(price + unit * step, 0), prices, steps, units
    )
