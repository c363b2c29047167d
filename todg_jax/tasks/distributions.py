"""Distributions for the sizes and cycles of tasks, beside the processes that every key takes."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from todg_jax._checks import amount
from todg_jax._types import Numbers, Table
from todg_jax.specs.section import ProcessSection
from todg_jax.world.cells import Cells
from todg_jax.world.processes import Process

_HALF_STEP = 2.0**-25
"""Half the distance between two random numbers, which keeps them away from 0."""
_MOST_VALUES = 256
"""Each of a choice's values costs a comparison for each device and slot."""


class Choice(Process):
    """One of some values, each with its own chance."""

    values: Table
    below: Table
    """The chance of the values before each."""

    def maximum(self) -> Numbers:
        return self.values.max()

    def sample(self, state: None, cells: Cells) -> Array:
        unit = cells.uniform()
        chosen = jnp.broadcast_to(self.values[0], unit.shape)
        for value, below in zip(self.values[1:], self.below[1:], strict=True):
            chosen = jnp.where(unit >= below, value, chosen)
        return chosen


class Exponential(Process):
    """An exponential distribution."""

    average: Numbers

    def sample(self, state: None, cells: Cells) -> Array:
        return -self.average * jnp.log(cells.uniform() + _HALF_STEP)


class LogNormal(Process):
    """A distribution whose logarithm is normal, with the standard deviation `sigma`."""

    average: Numbers
    sigma: Numbers

    def sample(self, state: None, cells: Cells) -> Array:
        normal = ndtri(jnp.clip(cells.uniform(), _HALF_STEP, 1 - 2 * _HALF_STEP))
        return self.average * jnp.exp(self.sigma * normal - self.sigma**2 / 2)


class Pareto(Process):
    """A heavy tail: a value is over x with the chance (low / x) ** shape."""

    low: Numbers
    shape: Numbers

    def sample(self, state: None, cells: Cells) -> Array:
        return self.low * (1 - cells.uniform()) ** (-1 / self.shape)


def _choice(spec: ProcessSection) -> Process:
    spec.allow("kind values weights")
    values = np.ravel(amount(f"{spec.prefix}values", spec.required("values")))
    weights = np.ravel(amount(f"{spec.prefix}weights", spec.required("weights", 1 + 0 * values)))
    spec.require(len(values) <= _MOST_VALUES, f"values may list {_MOST_VALUES}; use a trace")
    spec.require(len(weights) == len(values), "weights must have an entry for each value")
    spec.require(weights.sum() > 0, "weights must not all be 0")
    return Choice(values, (np.cumsum(weights) - weights) / weights.sum())


def _exponential(spec: ProcessSection) -> Process:
    spec.allow("kind mean")
    return Exponential(spec.values("mean"))


def _log_normal(spec: ProcessSection) -> Process:
    spec.allow("kind mean sigma")
    return LogNormal(spec.values("mean"), spec.values("sigma"))


def _pareto(spec: ProcessSection) -> Process:
    spec.allow("kind low shape")
    return Pareto(spec.values("low"), spec.values("shape", positive=True))


KINDS = {
    "choice": _choice,
    "exponential": _exponential,
    "lognormal": _log_normal,
    "pareto": _pareto,
}
