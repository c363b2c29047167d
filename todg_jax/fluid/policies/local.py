"""The baseline that never offloads."""

import jax.numpy as jnp

from todg_jax._types import IndexPerDevice, Numbers, PerDevice
from todg_jax.fluid.policies.base import Decision, Link, Observation, Policy, checked_buffer
from todg_jax.fluid.scenario import Scenario
from todg_jax.world.seats import Server


class Local(Policy):
    """Each device computes all it can, at the highest steady frequency within its `power_budget`.

    Args:
        buffer: The size of every queue in Mbit, if it is limited.

    >>> import todg_jax as todg
    >>> local = {"frequency": 300, "cycles_per_bit": 1000, "kappa": 1e-26}
    >>> keys = {"local": local, "transmit_power": 0.2, "power_budget": 0.05}
    >>> scenario = todg.scenario("paper", devices=9, channels=4, servers=2, **keys)
    >>> result = todg.simulate(scenario, todg.Local(), slots=100)
    >>> round(float(result.device_power.max()), 2)
    0.05
    """

    allows_padding = True

    buffer: Numbers | None = None

    def __post_init__(self) -> None:
        if self.buffer is not None:
            self._set(buffer=checked_buffer(self.buffer))

    def check_scenario(self, scenario: Scenario) -> None:
        if scenario.local is None:
            raise ValueError("Local needs devices that can compute; give the scenario a local key")

    def channels(self, state: None, seen: Observation) -> IndexPerDevice:
        return jnp.full(seen.network.devices, -1, jnp.int32)

    def weight(self, state: None, seen: Observation, server: Server, rate: PerDevice) -> PerDevice:
        return jnp.zeros_like(rate)

    def decide(self, state: None, seen: Observation, link: Link) -> Decision:
        return Decision(local=seen.network.power.local_affordable)
