"""Distributions for the sizes and cycles of tasks, beside the processes that every key takes."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from todg_jax._checks import amount
from todg_jax._types import Numbers, Table
from todg_jax.specs.processes import Kinds, build_process
from todg_jax.specs.section import ProcessSection, Sizes
from todg_jax.specs.traces import build_trace
from todg_jax.world.cells import Cells
from todg_jax.world.processes import Process

_HALF_STEP = 2.0**-25
"""Half the distance between two random numbers, which keeps them away from 0."""
_MOST_VALUES = 256
"""Each of a choice's values costs a comparison for each device and slot."""
_LEAST_SHAPE = 0.5
"""A heavier tail than this gives values whose products overflow 32-bit floats."""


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
        return jnp.asarray(-self.average * jnp.log(cells.uniform() + _HALF_STEP))


class LogNormal(Process):
    """A distribution whose logarithm is normal, with the standard deviation `sigma`."""

    average: Numbers
    sigma: Numbers

    def sample(self, state: None, cells: Cells) -> Array:
        normal = ndtri(jnp.clip(cells.uniform(), _HALF_STEP, 1 - 2 * _HALF_STEP))
        return jnp.asarray(self.average * jnp.exp(self.sigma * normal - self.sigma**2 / 2))


class Pareto(Process):
    """A heavy tail: a value is over x with the chance (low / x) ** shape."""

    low: Numbers
    shape: Numbers

    def sample(self, state: None, cells: Cells) -> Array:
        return jnp.asarray(self.low * (1 - cells.uniform()) ** (-1 / self.shape))


def _choice(spec: ProcessSection) -> Process:
    spec.allow("kind values weights")
    values = amount(f"{spec.prefix}values", spec.required("values"))
    spec.require(np.ndim(values) == 1 and len(values) > 0, "values must be a list of numbers")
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
    shape = spec.values("shape")
    spec.require(shape >= _LEAST_SHAPE, f"shape must be at least {_LEAST_SHAPE}")
    return Pareto(spec.values("low"), shape)


def _on_off(spec: ProcessSection) -> Process:
    raise ValueError(f"{spec.prefix}kind cannot be on_off; for bursts, make tasks.rate on_off")


def _trace(sizes: Sizes, spec: ProcessSection) -> Process:
    """Build a trace whose times follow the real slots, and whose values stay as they are."""
    spec.require("samples" not in spec, "samples does not apply: each value is that of one task")
    spec.sizes = sizes
    trace: Any = build_trace(spec)
    per_slot = ("values", "peak", "average")
    return trace.replace(**{name: getattr(trace, name) / sizes.slot for name in per_slot})


def build_distribution(keys: Any, name: str, sizes: Sizes) -> Process:
    """Build the process at the key `name`, whose values describe one task each."""
    kinds: Kinds = {
        "choice": _choice,
        "exponential": _exponential,
        "lognormal": _log_normal,
        "pareto": _pareto,
        "on_off": _on_off,
        "trace": functools.partial(_trace, sizes),
    }
    # A size is an amount and not a rate, so the length of a slot must not scale it.
    return build_process(keys, name, sizes._replace(slot=1.0), located=False, more=kinds)
