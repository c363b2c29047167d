"""The simple baseline that keeps a deadline: send what you can, and drop what is too old."""

from typing import NamedTuple

import jax.numpy as jnp

from todg_jax._arrays import larger, row, smaller
from todg_jax._checks import amount, is_traced, shaped
from todg_jax._types import Numbers, PerDevice, PerVM, Range, Whole
from todg_jax.policies import savings
from todg_jax.policies.base import Decision, Flows, Link, Observation
from todg_jax.policies.hard_deadline import HardDeadline
from todg_jax.policies.split import Split
from todg_jax.world.network import Network

_AVOIDANCE = 0.04
"""Little is best on the packaged scenarios: with more, all devices turn to the same idle VM."""
_LEAST_SERVICE = 1e-20
"""A VM that never serves counts as serving this much, so that its load is a number."""


class Limits(NamedTuple):
    """How long data may wait, in slots, and what each device may spend."""

    device_wait: PerDevice
    vm_wait: PerVM
    saved: PerDevice | None
    """Each device's savings, in a scenario with energy."""


class Expiry(HardDeadline):
    """No data is served later than its device's deadline, and there are no estimates or prices.

    The deadline is split once between a device and the VMs of its type, and data that outstays
    either part is dropped. A link weighs min(rate, backlog) / (1 + avoidance * load), where a VM's
    load is its backlog over the most that it can serve in a slot.

    Args:
        deadline: The longest delay in slots, at least 3: one number, or (N,).
        delta: Slots between matchings.
        buffer: The size of every queue in Mbit, if it is limited.
        avoidance: How much a device shuns a loaded VM. With 0 it looks at its links alone.
        server_share: The share of the deadline that data may wait at a VM, from 0 to 1.

    >>> import todg_jax as todg
    >>> result = todg.simulate(todg.scenario("paper"), todg.Expiry(10), slots=500)
    >>> int(result.delay_max[0])
    10
    """

    ignores_delta = allows_padding = True

    avoidance: Numbers = _AVOIDANCE
    server_share: Numbers = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("avoidance", "server_share"):
            self._set(**{name: amount(name, getattr(self, name))})
            shaped(name, getattr(self, name))
        if not is_traced(self.server_share) and self.server_share > 1:
            raise ValueError(f"server_share must be from 0 to 1, got {self.server_share:g}")

    def parameter_ranges(self, network: Network) -> dict[str, Range]:
        own = {"avoidance": Range(unit=_AVOIDANCE), "server_share": Range(unit=1.0, high=1.0)}
        return super().parameter_ranges(network) | own

    def init(self, network: Network) -> Limits:
        deadlines = self.delay_bounds(network)
        vm_wait = Split.first(network, deadlines, self.server_share).vm_wait
        return Limits(
            device_wait=deadlines - 1 - network.per_device(vm_wait),
            vm_wait=jnp.broadcast_to(vm_wait, network.service_max.shape),
            saved=savings.first(network) if network.uses_energy else None,
        )

    def weight(self, state: Limits, seen: Observation, server: Whole, rate: PerDevice) -> PerDevice:
        network = seen.network
        if state.saved is not None:
            rate = rate * savings.airtime(network, state.saved)
        service = larger(network.service_max, _LEAST_SERVICE)
        # This is 1 / (1 + avoidance * load).
        appeal = service / (service + self.avoidance * seen.server_backlog)
        return smaller(rate, seen.backlog) * network.per_device(row(appeal, server))

    def decide(self, state: Limits, seen: Observation, link: Link) -> Decision:
        network = seen.network
        decision = Decision(max_wait=state.device_wait, server_max_wait=state.vm_wait)
        if state.saved is None:
            return decision
        if network.computes:
            # Computing takes less of the budget as the savings fall, which leaves some for sending.
            fullness = (state.saved + 1) / (savings.MOST_SAVED + 1)
            local = network.power.local_within(fullness * network.power.budget)
            decision = decision._replace(local=local)
        return savings.limited(state.saved, network, link, decision)

    def update(
        self, state: Limits, seen: Observation, link: Link, decision: Decision, flows: Flows
    ) -> Limits:
        if state.saved is None:
            return state
        return state._replace(saved=savings.following(seen.network, state.saved, flows))
