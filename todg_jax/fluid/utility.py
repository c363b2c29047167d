"""The utility g of a device's throughput."""

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import larger, smaller
from todg_jax._node import Node, static
from todg_jax._types import Numbers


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
        """g(x) for each device."""
        value = jnp.log1p(jnp.maximum(throughput, 0))
        if self.alpha != 1:
            value = jnp.expm1((1 - self.alpha) * value) / (1 - self.alpha)
        return jnp.where(throughput < 0, self.beta * throughput, self.weight * value)

    def slope(self, throughput: Array) -> Array:
        """g'(x) for x >= 0."""
        base = 1 + throughput
        return jnp.divide(self.weight, base if self.alpha == 1 else base**self.alpha)

    def demand(self, worth: Numbers, cost: Array, most: Array) -> Array:
        """The x in [0, most] that maximises worth * g(x) - cost * x; `most` if the cost is 0."""
        if self.alpha == 0:
            return jnp.where(cost <= worth * self.weight, most, 0)
        ratio = worth * self.weight / larger(cost, 1e-18)
        wanted = (ratio if self.alpha == 1 else larger(ratio, 1) ** (1 / self.alpha)) - 1
        return smaller(larger(wanted, 0), most)
