"""The utility g of a device's throughput."""

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import larger, smaller
from todg_jax._node import Node, static
from todg_jax._types import Numbers

_LEAST_COST = 1e-18
"""A cost of 0 is raised to this, so that dividing by it stays finite in float32."""


class Utility(Node):
    """The shifted alpha-fair family, g'(x) = weight * (1 + x)^-alpha with g(0) = 0.

    alpha = 1 gives weight * ln(1 + x), and alpha = 0 is linear. Below 0, g has slope beta.
    """

    weight: Numbers = 1.0
    alpha: float = static(default=1.0)

    @property
    def beta(self) -> Array:
        """The largest slope of any device's utility."""
        return jnp.max(self.weight)

    def __call__(self, throughput: Array) -> Array:
        """Return g(x) for each device."""
        value = jnp.log1p(jnp.maximum(throughput, 0))
        if self.alpha != 1:
            value = jnp.expm1((1 - self.alpha) * value) / (1 - self.alpha)
        return jnp.where(throughput < 0, self.beta * throughput, self.weight * value)

    def slope(self, throughput: Array) -> Array:
        """Return g'(x) for x >= 0."""
        # A power is a slow call, which the usual alpha does not need.
        if self.alpha == 1:
            return jnp.divide(self.weight, 1 + throughput)
        return jnp.divide(self.weight, (1 + throughput) ** self.alpha)

    def demand(self, worth: Numbers, cost: Array, most: Array) -> Array:
        """Return the x in [0, most] that maximises worth * g(x) - cost * x: `most` at no cost."""
        if self.alpha == 0:
            return jnp.where(cost <= worth * self.weight, most, 0)
        # The slopes of both terms meet where (1 + x)^alpha is this ratio.
        ratio = worth * self.weight / larger(cost, _LEAST_COST)
        if self.alpha != 1:
            ratio = larger(ratio, 1) ** (1 / self.alpha)
        return smaller(larger(ratio - 1, 0), most)
