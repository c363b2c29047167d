"""The simple baseline that keeps a deadline: send what you can, and drop what is too old."""

from typing import NamedTuple

import jax.numpy as jnp

from todg_jax._arrays import larger, smaller
from todg_jax._checks import amount, is_traced, shaped
from todg_jax._types import Numbers, PerDevice, PerVM, Range
from todg_jax.fluid.network import Network
from todg_jax.fluid.policies import budget, savings
from todg_jax.fluid.policies.base import Decision, Flows, Link, Observation
from todg_jax.fluid.policies.hard_deadline import HardDeadline
from todg_jax.fluid.policies.split import Split
from todg_jax.world.power import charge
from todg_jax.world.seats import Server

_AVOIDANCE = 0.04
"""Little is best on the packaged scenarios: with more, all devices turn to the same idle VM."""
_LEAST_RATE = 1e-20
"""A VM or link that moves nothing counts as moving this much, so that we can divide by it."""


class Limits(NamedTuple):
    """How long data may wait, in slots, and what each device may spend."""

    device_wait: PerDevice
    vm_wait: PerVM
    account: budget.Account | None
    """Each device's energy queue and savings, in a scenario with energy."""


def _worth(network: Network) -> PerDevice:
    """Value a Mbit against energy. One number will do, since the price adapts to it."""
    return network.utility.slope(budget.most_throughput(network))


class Expiry(HardDeadline):
    """No data is served later than its device's deadline, and no VM turns any data away.

    The deadline is split once between a device and the VMs of its type, and data that outstays
    either part is dropped. A link weighs min(rate, backlog) / (1 + avoidance * load), where a VM's
    load is its backlog over the most that it can serve in a slot. Energy is priced and limited
    as for `Deadline`.

    Args:
        deadline: The longest delay in slots, at least 3: one number, or (N,).
        delta: Slots between matchings.
        buffer: The size of every queue in Mbit, if it is limited.
        avoidance: How much a device shuns a loaded VM. With 0 it looks at its links alone.
        server_share: The share of the deadline that data may wait at a VM, from 0 to 1.

    >>> import todg_jax as todg
    >>> scenario = todg.scenario("paper", devices=9, channels=4, servers=2)
    >>> todg.simulate(scenario, todg.Expiry(5), slots=100).delay_max.tolist()
    [5.0]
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
        ranges = {"avoidance": Range(unit=_AVOIDANCE), "server_share": Range(unit=1.0, high=1.0)}
        return super().parameter_ranges(network) | ranges

    def init(self, network: Network) -> Limits:
        deadlines = self.delay_bounds(network)
        vm_wait = Split.first(network, deadlines, self.server_share).vm_wait
        return Limits(
            device_wait=deadlines - 1 - network.per_device(vm_wait),
            vm_wait=jnp.broadcast_to(vm_wait, network.service_max.shape),
            account=budget.first_account(network),
        )

    def weight(
        self, state: Limits, seen: Observation, server: Server, rate: PerDevice
    ) -> PerDevice:
        network = seen.network
        service = larger(network.service_max, _LEAST_RATE)
        # This is 1 / (1 + avoidance * load).
        appeal = service / (service + self.avoidance * seen.server_backlog)
        appeal = seen.at_vm(appeal, server)
        if state.account is None:
            return smaller(rate, seen.backlog) * appeal
        cost = charge(budget.watt_price(network, state.account), network.power.transmit)
        gain = larger(_worth(network) - cost / larger(rate, _LEAST_RATE), 0)
        paid_for = rate * savings.airtime(network, state.account.saved)
        return gain * smaller(paid_for, seen.backlog) * appeal

    def decide(self, state: Limits, seen: Observation, link: Link) -> Decision:
        network = seen.network
        decision = Decision(max_wait=state.device_wait, server_max_wait=state.vm_wait)
        if state.account is None:
            return decision
        if network.computes:
            price = budget.watt_price(network, state.account)
            decision = decision._replace(local=network.power.best_local(_worth(network), price))
        return savings.limited(state.account.saved, network, link, decision)

    def update(
        self, state: Limits, seen: Observation, link: Link, decision: Decision, flows: Flows
    ) -> Limits:
        return state._replace(account=budget.next_account(seen.network, state.account, flows))
