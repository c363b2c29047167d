"""What a device can compute for itself, and what computing and sending cost it."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from todg_jax._arrays import larger, ratio, smaller
from todg_jax._checks import amount, is_traced, one_of
from todg_jax._node import Node
from todg_jax._types import Numbers, PerDevice, Real

UNITS = {
    "local.frequency": "MHz",
    "local.cycles_per_bit": "cycles for each bit",
    "local.kappa": "watts per hertz cubed",
    "transmit_power": "watts",
    "power_budget": "watts",
}
PROCESSOR_KEYS = ("frequency", "cycles_per_bit", "kappa")
_MOST = {"local.frequency": 1e6, "local.kappa": 1e-15}
"""A million times what any processor has, so more is a slip of the unit."""


def in_unit(key: str, value: object, spread: Callable[[Numbers], Numbers]) -> Numbers:
    """Check one of the `UNITS`, and `spread` it over the devices. An error names its unit."""
    try:
        if value is None:
            raise ValueError(f"{key} is missing")
        number = spread(amount(key, value, positive=key == "local.cycles_per_bit"))
        if not is_traced(number) and np.max(number) > _MOST.get(key, np.inf):
            raise ValueError(f"{key} must be at most {_MOST[key]:g}, got {np.max(number):g}")
    except ValueError as error:
        raise ValueError(f"{error}; it is in {UNITS[key]}") from None
    return number


class Processor(Node):
    """A device's own processor. At f hertz it draws kappa * f^3 watts."""

    frequency: Numbers
    """The top speed in MHz. With 0 a device has no processor."""
    cycles_per_bit: Numbers
    kappa: Numbers

    @classmethod
    def of(cls, keys: object, spread: Callable[[str, Numbers], Numbers]) -> "Processor":
        """Check a mapping or a processor, and `spread` each of its values over the devices."""
        if isinstance(keys, Processor):
            keys = vars(keys)
        if not isinstance(keys, Mapping):
            wanted = ", ".join(f"{key} in {UNITS[f'local.{key}']}" for key in PROCESSOR_KEYS)
            raise ValueError(f"local must be a mapping of {wanted}; got {keys!r:.60}")
        names = [f"local.{key}" for key in PROCESSOR_KEYS]
        for key in keys:
            one_of("key", f"local.{key}", names)
        values = []
        for key, name in zip(PROCESSOR_KEYS, names, strict=True):
            values.append(in_unit(name, keys.get(key), functools.partial(spread, name)))
        return cls(*values)


NO_PROCESSOR = Processor(frequency=0.0, cycles_per_bit=1.0, kappa=0.0)


class Power(NamedTuple):
    """Each device's limits and costs, in watts and Mbit per slot."""

    local_max: PerDevice
    """The most that a device can compute in a slot."""
    local_peak: PerDevice
    """The watts that computing `local_max` draws."""
    transmit: PerDevice
    """The watts that a device draws while it sends."""
    budget: PerDevice
    """The watts that a device may draw on average, or inf if it has no budget."""
    seconds: Real
    """The length of a slot."""

    def of_computing(self, local: PerDevice) -> PerDevice:
        """Return the watts that it takes to compute so much in a slot."""
        return _rounded(self.local_peak * ratio(local, self.local_max) ** 3)

    def of_sending(self, sent: PerDevice, rate: PerDevice) -> PerDevice:
        """Return the mean watts of a slot in which a device sends for the share `sent / rate`."""
        return _rounded(self.transmit * ratio(sent, rate))

    @property
    def can_overspend(self) -> Array:
        """Whether each device can draw more than its budget in a slot."""
        return self.local_peak + self.transmit > self.budget

    def local_within(self, watts: PerDevice) -> PerDevice:
        """Return the most that each device can compute in a slot with so many watts."""
        share = jnp.where(self.local_peak > watts, watts / self.local_peak, 1)
        return self.local_max * share ** (1 / 3)

    def airtime_within(self, watts: PerDevice) -> PerDevice:
        """Return the share of a slot for which each device can send with so many watts."""
        return jnp.where(self.transmit > watts, watts / self.transmit, 1)

    @property
    def local_affordable(self) -> PerDevice:
        """What the whole budget can compute in every slot."""
        return self.local_within(self.budget)

    def affordable(self, send_max: PerDevice) -> PerDevice:
        """Bound the throughput that the budget can buy."""
        return self.local_affordable + self.airtime_within(self.budget) * send_max

    def best_local(self, worth: Array, price: Array) -> Array:
        """Return the x up to `local_max` that maximises worth * x - price * of_computing(x)."""
        # At a share s of full speed the slope is gain - cost * s^2, since watts grow with s^3.
        gain = jnp.maximum(worth, 0) * self.local_max
        cost = 3 * charge(price, self.local_peak)
        return self.local_max * jnp.sqrt(jnp.where(cost > 0, smaller(gain / cost, 1), worth >= 0))


def _rounded(watts: Array) -> Array:
    """Keep a product of watts from being fused with the sum that follows it.

    The compiler fuses them in arrays of some sizes only, so a padded run would round differently.
    """
    return larger(watts, 0)


def charge(price: Array, watts: Numbers) -> Array:
    """Return `price * watts`, where no watts cost nothing even at an infinite price."""
    return jnp.where(watts > 0, price * watts, 0)
