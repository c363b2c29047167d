"""Names for arrays by their shapes, with N devices, L channels, M servers and K task types.

Each device has links to R of the servers, which in a small network are all of them.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Integer

Real: TypeAlias = Float[Array, ""]
Whole: TypeAlias = Integer[Array, ""]
"""One whole number. A seed is unsigned, and all others are signed."""
Flag: TypeAlias = Bool[Array, ""]

PerDevice: TypeAlias = Float[Array, "N"]
IndexPerDevice: TypeAlias = Int[Array, "N"]
FlagPerDevice: TypeAlias = Bool[Array, "N"]
PerType: TypeAlias = Float[Array, "K"]
PerVM: TypeAlias = Float[Array, "M K"]
PerQueue: TypeAlias = Float[Array, "queues"]
"""A number for each device, or for each VM with that of server m and type k at m * K + k."""
IndexPerQueue: TypeAlias = Int[Array, "queues"]
Weights: TypeAlias = Float[Array, "L N"]
Reach: TypeAlias = Bool[Array, "M N"]
Near: TypeAlias = Int[Array, "R N"]
ReachBySeat: TypeAlias = Bool[Array, "R N"]
Distances: TypeAlias = Float[Array, "R 1 N"]
LinkTable: TypeAlias = Float[Array, "R L N"]
Rates: TypeAlias = Float[Array, "N L M"]
Histogram: TypeAlias = Float[Array, "K delays"]
PerRun: TypeAlias = Float[Array, "seeds"]

Numbers: TypeAlias = float | np.ndarray | Array
"""A parameter: one number, or an array that broadcasts against what it applies to."""
Table: TypeAlias = np.ndarray | Array
"""An array that is on the host until a program is given it."""
Tree: TypeAlias = Any
"""A pytree of arrays whose structure is a plug-in's own affair."""


class Range(NamedTuple):
    """What is known of a parameter, for choosing the step of its slope."""

    unit: Numbers = 0.0
    """The size at which it starts to matter, or 0 if only its ratios do."""
    low: Numbers = 0.0
    high: Numbers = np.inf
