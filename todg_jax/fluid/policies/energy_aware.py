"""TODG with local execution under a power budget. docs/background/policies.md has its rules."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import larger, smaller
from todg_jax._types import PerDevice, PerVM
from todg_jax.fluid.network import Network, network_of
from todg_jax.fluid.policies import budget, guarantees, savings
from todg_jax.fluid.policies.base import Decision, Flows, Link, Observation
from todg_jax.fluid.policies.todg import TODG
from todg_jax.fluid.scenario import Scenario
from todg_jax.world.power import charge
from todg_jax.world.seats import Server


class VirtualQueues(NamedTuple):
    """Z at each device and VM, and each device's energy queue and savings."""

    device: PerDevice
    server: PerVM
    account: budget.Account | None


class EnergyAware(TODG):
    """TODG that also computes on the device, and keeps each device's average `power_budget`.

    It has TODG's arguments, drop rules, and bounds on backlog and delay. An energy queue E puts a
    price on each watt, and a device spends only what it has saved.

    >>> import todg_jax as todg
    >>> local = {"frequency": 300, "cycles_per_bit": 1000, "kappa": 1e-26}
    >>> keys = {"local": local, "transmit_power": 0.2, "power_budget": 0.05}
    >>> scenario = todg.scenario("paper", devices=9, channels=4, servers=2, **keys)
    >>> result = todg.simulate(scenario, todg.EnergyAware(), slots=100)
    >>> bool(result.device_power.max() <= 0.0501)
    True
    """

    ignores_delta = allows_padding = True

    def _price(self, network: Network, account: budget.Account) -> PerDevice:
        """Return w * E, the price of a watt in the units of phi."""
        # A backlog is worth epsilon times a slope of utility, give or take an arrival.
        scale = self.epsilon + network.arrival_max / network.utility.beta
        return charge(budget.watt_price(network, account), scale)

    def init(self, network: Network) -> VirtualQueues:  # type: ignore[override]
        return VirtualQueues(*super().init(network), budget.first_account(network))

    def weight(  # type: ignore[override]
        self, state: VirtualQueues, seen: Observation, server: Server, rate: PerDevice
    ) -> PerDevice:
        """Return phi - w * E * transmit_power, for the share of the slot that can be paid for."""
        network = seen.network
        phi = super().weight(state, seen, server, rate)  # type: ignore[arg-type]
        if state.account is None:
            return phi
        cost = charge(self._price(network, state.account), network.power.transmit)
        # Without a budget to spend the cost is infinite and the airtime is 0, so clip it first.
        return larger(phi - cost, 0) * savings.airtime(network, state.account.saved)

    def decide(self, state: VirtualQueues, seen: Observation, link: Link) -> Decision:  # type: ignore[override]
        """Compute the x that maximises (Q + Z) * x - w * E * watts(x), within the savings."""
        network = seen.network
        decision = super().decide(state, seen, link)  # type: ignore[arg-type]
        if state.account is None:
            return decision
        if network.computes:
            price = self._price(network, state.account)
            local = network.power.best_local(seen.backlog + state.device, price)
            decision = decision._replace(local=local)
        return savings.limited(state.account.saved, network, link, decision)

    def update(  # type: ignore[override]
        self, state: VirtualQueues, seen: Observation, link: Link, decision: Decision, flows: Flows
    ) -> VirtualQueues:
        """Credit Z only with what could leave the queue, which the bound on delay needs."""
        offered = link.rate
        if decision.send is not None:
            offered = smaller(offered, decision.send)
        if decision.local is not None:
            offered = offered + decision.local
        delays = super().update(state, seen, link._replace(rate=offered), decision, flows)  # type: ignore[arg-type]
        return VirtualQueues(*delays, budget.next_account(seen.network, state.account, flows))

    def utility_gap(self, scenario: Scenario) -> Array:
        """Return Theorem 2's bound, with the local rate in its constant.

        The theorem cannot speak for a device that its savings may hold back. So all the utility
        that such a device could have is added.
        """
        network = network_of(scenario)
        most = network.utility(budget.most_throughput(network))
        at_stake = jnp.where(network.power.can_overspend, most, 0).sum()
        faster = network.replace(send_max=network.send_max + network.power.local_max)
        return at_stake + guarantees.utility_gap(
            faster, self.epsilon, self.delta, self._zeta(network), self._drop_max(network)
        )
