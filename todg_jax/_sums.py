"""Running sums that keep the digits which a plain float would lose."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from todg_jax._types import Tree


class LongSum(NamedTuple):
    """A running sum as two floats, `high + low`, which doubles its digits."""

    high: Array
    low: Array

    def plus(self, amount: Array) -> "LongSum":
        """Add by Knuth's two-sum: `low` gains exactly what rounding leaves out of `high`."""
        rounded = self.high + amount
        taken = rounded - self.high
        low = self.low + ((self.high - (rounded - taken)) + (amount - taken))
        high = rounded + low
        return LongSum(high, low - (high - rounded))

    def minus(self, other: "LongSum") -> Array:
        """Return the difference of two sums, which is accurate even when they are large."""
        return (self.high - other.high) + (self.low - other.low)


class TreeSum(NamedTuple):
    """A running sum of pytrees, with Kahan's compensation.

    All the leaves are in one vector, which makes a far smaller program than a sum for each.
    """

    values: Array
    lost: Array
    """What rounding has left out of the values."""

    @classmethod
    def zeros_like(cls, tree: Tree) -> "TreeSum":
        """Start a sum of trees like this one."""
        size = sum(leaf.size for leaf in jax.tree.leaves(tree))
        return cls(jnp.zeros(size), jnp.zeros(size))

    def plus(self, tree: Tree) -> "TreeSum":
        """Add one more tree."""
        added = ravel_pytree(tree)[0] + self.lost
        values = self.values + added
        lost = jnp.where(jnp.isinf(values), 0, added - (values - self.values))
        return TreeSum(values, lost)

    def shaped_like(self, tree: Tree) -> Tree:
        """Return the sum in the form of one of its terms."""
        _, unravel = ravel_pytree(tree)
        return unravel(self.values)
