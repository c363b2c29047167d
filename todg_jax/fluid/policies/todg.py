"""TODG: Algorithm 1 of Yue et al., with one function for each of its equations.

Numbers in brackets are those of the equations in arXiv:2101.02772.
"""

import dataclasses
from collections.abc import Collection, Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from todg_jax._arrays import larger
from todg_jax._checks import amount, is_traced, shaped, whole
from todg_jax._types import Numbers, PerDevice, PerVM, Range, Tree
from todg_jax.fluid.network import Network, network_of
from todg_jax.fluid.policies import guarantees
from todg_jax.fluid.policies.base import Decision, Flows, Link, Observation, Policy
from todg_jax.fluid.policies.guarantees import Sides
from todg_jax.fluid.scenario import Scenario
from todg_jax.fluid.utility import Utility
from todg_jax.world.seats import Server

_BY_SIDE = ("zeta_device", "zeta_server", "drop_max_device", "drop_max_server")
"""The optional fields that give a value for each device, or for each VM."""


def thinning(pressure: Array, arrivals: Array, epsilon: Numbers, utility: Utility) -> Array:
    """Return a device's drop by (48): a - x, where g'(x) = (Q + Z) / epsilon."""
    return arrivals - utility.demand(epsilon, pressure, arrivals)


def overflows(pressure: Array, epsilon: Numbers, utility: Utility) -> Array:
    """Tell whether a queue drops its full d_max: (52) at a VM, and the top of (48) at a device."""
    return (pressure > utility.beta * epsilon) | (epsilon == 0)


def delay_queue(level: Array, offered: Array, drop: Numbers, zeta: Array) -> Array:
    """Return the next Z by (22) and (23). It gains zeta also when the real queue is empty."""
    return larger(level - offered - drop + zeta, 0)


class DelayQueues(NamedTuple):
    """The virtual queue Z at each device and VM, which grows while data is left waiting."""

    device: PerDevice
    server: PerVM


class TODG(Policy):
    """The paper's policy: task offloading with delay guarantees (Yue et al., IEEE TPDS, 2022).

    Each real queue Q has a virtual delay queue Z. A link weighs (Q + Z - Q at the VM) * rate, and a
    queue drops data as Q + Z nears beta * epsilon, where beta is the utility's steepest slope.
    That bounds every backlog and every delay, whatever arrives.

    Args:
        epsilon: The weight of utility against backlog. More gives more of both utility and delay.
        delta: Slots between matchings.
        zeta: What a delay queue gains each slot. More gives less of both.
        zeta_device: (N,), overrides `zeta` at the devices.
        zeta_server: (M, K), overrides `zeta` at the VMs.
        drop_max_device: d_max at the devices; by default its least value, max(a_max, zeta).
        drop_max_server: d_max at the VMs; by default its least value, max(c_max * L, zeta).

    >>> import todg_jax as todg
    >>> scenario = todg.scenario("paper", devices=9, channels=4, servers=2)
    >>> policy = todg.TODG.for_deadline(scenario, 50)
    >>> int(policy.delay_bounds(scenario).max())
    50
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
        for name in _BY_SIDE:
            if getattr(self, name) is not None:
                self._set(**{name: amount(name, getattr(self, name))})

    @classmethod
    def for_deadline(
        cls, scenario: Scenario, deadline: Numbers, buffer: float | None = None, delta: int = 1
    ) -> "TODG":
        """Choose the parameters that guarantee a deadline, as line 1 of the algorithm does.

        They are the largest epsilon, and then the smallest zeta, that keep `deadline` (slots; one
        number or (N,)) and hold every queue within `buffer` (Mbit).

        Without a buffer, epsilon is the one at which zeta comes to about the mean a_max, kept
        between half and twice c_max * L / beta. `tune` usually finds better.
        """
        epsilon, zeta, zeta_device = guarantees.choose(network_of(scenario), deadline, buffer)
        return cls(epsilon, delta, zeta, zeta_device)

    @classmethod
    def _limits(cls) -> set[str]:
        """Name the keys of a sweep that choose parameters, but for a subclass's own fields."""
        return {"deadline", "buffer"} - {field.name for field in dataclasses.fields(cls)}

    @classmethod
    def sweep_keys(cls, offered: Collection[str]) -> set[str]:
        limits = cls._limits() & set(offered)
        keys = super().sweep_keys(offered) | limits
        if "deadline" in limits:
            return keys - {"epsilon", "zeta"}
        if "buffer" in limits:
            return keys - {"epsilon"}
        return keys

    @classmethod
    def from_sweep(cls, scenario: Scenario, values: Mapping[str, Tree]) -> Self:
        """Let a `deadline` choose epsilon and zeta, and a `buffer` epsilon."""
        values = dict(values)
        limits = {name: values.pop(name, None) for name in cls._limits()}
        deadline = limits.get("deadline")
        buffer = limits.get("buffer")
        if deadline is not None:
            chosen = guarantees.choose(network_of(scenario), deadline, buffer)
            values.update(zip(("epsilon", "zeta", "zeta_device"), chosen, strict=True))
        elif buffer is not None:
            zeta = amount("zeta", values.get("zeta", cls.zeta))
            buffer = amount("buffer", buffer)
            values["epsilon"] = guarantees.largest_epsilon(network_of(scenario), buffer, zeta)
        return super().from_sweep(scenario, values)

    def parameter_ranges(self, network: Network) -> dict[str, Range]:
        ranges = dict.fromkeys(("zeta", *_BY_SIDE), Range(network.unit))
        ranges["epsilon"] = Range(network.unit / network.utility.beta)
        return super().parameter_ranges(network) | ranges

    def queue_bounds(self, scenario: Scenario) -> Sides:
        """Return the most that each `device` (N,) and each `server`'s VM (M, K) ever holds."""
        return guarantees.backlog_bounds(network_of(scenario), self.epsilon)

    def delay_bounds(self, network: Network | Scenario) -> Array:
        """Return the delay in slots that each device is guaranteed, (N,)."""
        if isinstance(network, Scenario):
            return TODG.delay_bounds(self, network_of(network))
        return guarantees.delay_bounds(network, self.epsilon, self._zeta(network))

    def utility_gap(self, scenario: Scenario) -> Array:
        """Bound how far long-run `paper_utility` falls short of its optimum, by Theorem 2."""
        network = network_of(scenario)
        return guarantees.utility_gap(
            network, self.epsilon, self.delta, self._zeta(network), self._drop_max(network)
        )

    def _zeta(self, network: Network) -> Sides:
        return _sides(network, "zeta", self, default=Sides(self.zeta, self.zeta))  # type: ignore[arg-type]

    def _least_drop_max(self, network: Network) -> Sides:
        """Return the least d_max that outruns all that a queue or its Z can gain in a slot."""
        zeta = self._zeta(network)
        return Sides(
            larger(zeta.device, network.arrival_max), larger(zeta.server, network.inflow_max)
        )

    def _drop_max(self, network: Network) -> Sides:
        least = self._least_drop_max(network)
        given = _sides(network, "drop_max", self, default=least)
        return jax.tree.map(larger, given, least)

    def check_scenario(self, scenario: Scenario) -> None:
        """Refuse a d_max at which the guarantees would fail."""
        given = self.drop_max_device, self.drop_max_server
        if all(value is None for value in given):
            return
        network = network_of(scenario)
        self._drop_max(network)  # This checks their shapes.
        floors = self._least_drop_max(network)
        for side, value, least in zip(Sides._fields, given, floors, strict=True):
            if value is None or is_traced((value, least)):
                continue
            if np.any(value < np.asarray(least) * (1 - guarantees.ROUNDING)):
                raise ValueError(
                    f"drop_max_{side} is below the least value for which the guarantees hold; "
                    f"raise it to {np.max(least):g} or leave it out"
                )

    def init(self, network: Network) -> DelayQueues:
        return DelayQueues(*map(jnp.zeros_like, self._zeta(network)))

    def weight(
        self, state: DelayQueues, seen: Observation, server: Server, rate: PerDevice
    ) -> PerDevice:
        """Return phi of (59), by which (56) picks a server and (57) gives out the channels."""
        return (seen.backlog + state.device - seen.backlog_at(server)) * rate

    def decide(self, state: DelayQueues, seen: Observation, link: Link) -> Decision:
        """Drop by (48) and (52). A device sends all that its link carries, as in (53)."""
        utility = seen.network.utility
        most = self._drop_max(seen.network)
        pressure = seen.backlog + state.device
        server_pressure = seen.server_backlog + state.server
        thinned = thinning(pressure, seen.arrivals, self.epsilon, utility)
        device_overflows = overflows(pressure, self.epsilon, utility)
        vm_overflows = overflows(server_pressure, self.epsilon, utility)
        return Decision(
            drop=jnp.where(device_overflows, most.device, thinned),
            server_drop=jnp.where(vm_overflows, most.server, 0),
        )

    def update(
        self, state: DelayQueues, seen: Observation, link: Link, decision: Decision, flows: Flows
    ) -> DelayQueues:
        zeta = self._zeta(seen.network)
        return DelayQueues(
            delay_queue(state.device, link.rate, decision.drop, zeta.device),
            delay_queue(state.server, flows.service, decision.server_drop, zeta.server),
        )


def _sides(network: Network, name: str, policy: TODG, default: Sides) -> Sides:
    """Spread the fields `<name>_device` and `<name>_server` over every device and VM."""

    def spread(field: str, fallback: Numbers, shape: tuple[int, ...]) -> Array:
        value = getattr(policy, field)
        if value is None:
            value = fallback
        shaped(field, value, shape)
        return jnp.broadcast_to(jnp.asarray(value, float), shape)

    return Sides(
        spread(f"{name}_device", default.device, (network.devices,)),
        spread(f"{name}_server", default.server, (network.servers, network.types)),
    )
