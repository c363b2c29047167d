"""TODG: Algorithm 1 of Yue et al., one function for each of its equations."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from todg_jax._arrays import larger
from todg_jax._checks import amount, is_traced, shaped, whole
from todg_jax._types import Numbers, PerDevice, PerVM, Range, Tree, Whole
from todg_jax.fluid.network import Network, network_of
from todg_jax.fluid.policies import guarantees
from todg_jax.fluid.policies.base import Decision, Flows, Link, Observation, Policy
from todg_jax.fluid.policies.guarantees import Sides
from todg_jax.fluid.scenario import Scenario
from todg_jax.fluid.utility import Utility


def thinning(pressure: Array, arrivals: Array, epsilon: Numbers, utility: Utility) -> Array:
    """a - x where g'(x) = P / epsilon: the device's drop while P <= beta * epsilon."""
    return arrivals - utility.demand(epsilon, pressure, arrivals)


def overflows(pressure: Array, epsilon: Numbers, utility: Utility) -> Array:
    """Whether a queue drops at its full rate d_max."""
    return (pressure > utility.beta * epsilon) | (epsilon == 0)


def delay_queue(level: Array, offered: Array, drop: Numbers, zeta: Array) -> Array:
    """Z(t + 1) = max(Z - offered - drop + zeta, 0), also when the real queue is empty."""
    return larger(level - offered - drop + zeta, 0)


class DelayQueues(NamedTuple):
    """Z at each device and VM."""

    device: PerDevice
    server: PerVM


class TODG(Policy):
    """Task offloading with delay guarantees.

    Args:
        epsilon: The weight of utility against backlog. More gives more of both utility and delay.
        delta: Slots between matchings.
        zeta: What a delay queue gains each slot. More gives less of both.
        zeta_device: (N,), overrides `zeta` at the devices.
        zeta_server: (M, K), overrides `zeta` at the VMs.
        drop_max_device: d_max at the devices; by default its least value, max(a_max, zeta).
        drop_max_server: d_max at the VMs; by default its least value, max(c_max * L, zeta).
    """

    ignores_delta = allows_padding = True

    epsilon: Numbers = 50.0
    delta: int = 1
    zeta: Numbers = 0.1
    zeta_device: Numbers | None = None
    zeta_server: Numbers | None = None
    drop_max_device: Numbers | None = None
    drop_max_server: Numbers | None = None

    def __post_init__(self) -> None:
        self._set(delta=whole("delta", self.delta))
        for name in ("epsilon", "zeta"):
            self._set(**{name: amount(name, getattr(self, name))})
            shaped(name, getattr(self, name))
        for name in ("zeta_device", "zeta_server", "drop_max_device", "drop_max_server"):
            if getattr(self, name) is not None:
                self._set(**{name: amount(name, getattr(self, name))})

    @classmethod
    def for_deadline(
        cls, scenario: Scenario, deadline: Numbers, buffer: float | None = None, delta: int = 1
    ) -> "TODG":
        """Line 1 of the algorithm: the largest epsilon, then the smallest zeta, that guarantee
        `deadline` (slots; one number or (N,)) and keep every queue within `buffer` (Mbit).

        Without a buffer, epsilon is the one at which zeta comes to about the mean a_max, kept
        between half and twice c_max * L / beta. `tune` usually finds better.
        """
        epsilon, zeta, zeta_device = guarantees.choose(network_of(scenario), deadline, buffer)
        return cls(epsilon, delta, zeta, zeta_device)

    @classmethod
    def _limits(cls) -> set[str]:
        """The keys of a sweep that choose the parameters, unless a subclass has them as fields."""
        return {"deadline", "buffer"} - {field.name for field in dataclasses.fields(cls)}

    @classmethod
    def sweep_keys(cls, offered: Collection[str]) -> set[str]:
        limits = cls._limits() & set(offered)
        chosen = {"epsilon", "zeta"} if "deadline" in limits else {"epsilon"} if limits else set()
        return (super().sweep_keys(offered) | limits) - chosen

    @classmethod
    def from_sweep(cls, scenario: Scenario, values: Mapping[str, Tree]) -> Self:
        """A `deadline` chooses epsilon and zeta, and a `buffer` epsilon."""
        values = dict(values)
        limits = {name: values.pop(name, None) for name in cls._limits()}
        deadline, buffer = limits.get("deadline"), limits.get("buffer")
        if deadline is not None:
            chosen = guarantees.choose(network_of(scenario), deadline, buffer)
            values.update(zip(("epsilon", "zeta", "zeta_device"), chosen, strict=True))
        elif buffer is not None:
            zeta, buffer = amount("zeta", values.get("zeta", cls.zeta)), amount("buffer", buffer)
            values["epsilon"] = guarantees.largest_epsilon(network_of(scenario), buffer, zeta)
        return super().from_sweep(scenario, values)

    def parameter_ranges(self, network: Network) -> dict[str, Range]:
        amounts = ("zeta", "zeta_device", "zeta_server", "drop_max_device", "drop_max_server")
        ranges = dict.fromkeys(amounts, Range(network.unit))
        return (
            super().parameter_ranges(network)
            | ranges
            | {"epsilon": Range(network.unit / network.utility.beta)}
        )

    def queue_bounds(self, scenario: Scenario) -> Sides:
        """The most that each `device` (N,) and each `server`'s VM (M, K) ever holds."""
        return guarantees.backlog_bounds(network_of(scenario), self.epsilon)

    def delay_bounds(self, network: Network | Scenario) -> Array:
        """The delay in slots that each device is guaranteed, (N,)."""
        network = network_of(network) if isinstance(network, Scenario) else network
        return guarantees.delay_bounds(network, self.epsilon, self._zeta(network))

    def utility_gap(self, scenario: Scenario) -> Array:
        """Theorem 2's bound on how far long-run `paper_utility` falls short of its optimum."""
        network = network_of(scenario)
        return guarantees.utility_gap(
            network, self.epsilon, self.delta, self._zeta(network), self._drop_max(network)
        )

    def _zeta(self, network: Network) -> Sides:
        return _sides(network, "zeta", self.zeta_device, self.zeta_server, (self.zeta, self.zeta))

    def _least_drop_max(self, network: Network) -> Sides:
        zeta = self._zeta(network)
        return Sides(
            larger(zeta.device, network.arrival_max), larger(zeta.server, network.inflow_max)
        )

    def _drop_max(self, network: Network) -> Sides:
        least = self._least_drop_max(network)
        given = _sides(network, "drop_max", self.drop_max_device, self.drop_max_server, least)
        return jax.tree.map(larger, given, least)

    def check_scenario(self, scenario: Scenario) -> None:
        """Refuse a d_max at which the guarantees would fail."""
        given = self.drop_max_device, self.drop_max_server
        if all(value is None for value in given):
            return
        network = network_of(scenario)
        self._drop_max(network)
        for side, value, least in zip(
            Sides._fields, given, self._least_drop_max(network), strict=True
        ):
            if value is None or is_traced((value, least)):
                continue
            if np.any(value < np.asarray(least) * (1 - 1e-6)):
                raise ValueError(
                    f"drop_max_{side} is below the least value for which the guarantees hold; "
                    f"raise it to {np.max(least):g} or leave it out"
                )

    def init(self, network: Network) -> DelayQueues:
        return DelayQueues(*map(jnp.zeros_like, self._zeta(network)))

    def weight(
        self, state: DelayQueues, seen: Observation, server: Whole, rate: PerDevice
    ) -> PerDevice:
        """phi = (Q + Z - Q at the VM) * min(xi, c)."""
        return (seen.backlog + state.device - seen.backlog_at(server)) * rate

    def decide(self, state: DelayQueues, seen: Observation, link: Link) -> Decision:
        utility, most = seen.network.utility, self._drop_max(seen.network)
        pressure = seen.backlog + state.device
        server_pressure = seen.server_backlog + state.server
        thinned = thinning(pressure, seen.arrivals, self.epsilon, utility)
        return Decision(
            drop=jnp.where(overflows(pressure, self.epsilon, utility), most.device, thinned),
            server_drop=jnp.where(
                overflows(server_pressure, self.epsilon, utility), most.server, 0
            ),
        )

    def update(
        self, state: DelayQueues, seen: Observation, link: Link, decision: Decision, flows: Flows
    ) -> DelayQueues:
        zeta = self._zeta(seen.network)
        return DelayQueues(
            delay_queue(state.device, link.rate, decision.drop, zeta.device),
            delay_queue(state.server, flows.service, decision.server_drop, zeta.server),
        )


def _sides(
    network: Network,
    name: str,
    device: Numbers | None,
    server: Numbers | None,
    default: tuple[Numbers, Numbers],
) -> Sides:
    """A parameter's value at every device and VM."""
    shapes = (network.devices,), (network.servers, network.types)
    values = []
    for side, value, fallback, shape in zip(
        Sides._fields, (device, server), default, shapes, strict=True
    ):
        value = fallback if value is None else value
        shaped(f"{name}_{side}", value, shape)
        values.append(jnp.broadcast_to(jnp.asarray(value, float), shape))
    return Sides(*values)
