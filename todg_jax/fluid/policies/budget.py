"""Pricing a device's energy by a virtual queue, so that it spends its budget where that pays most.

The price only steers. `savings.py` has the hard limit that keeps the budget.
"""

from typing import NamedTuple

import jax.numpy as jnp

from todg_jax._arrays import larger, ratio, smaller
from todg_jax._types import PerDevice
from todg_jax.fluid.network import Network
from todg_jax.fluid.policies import savings
from todg_jax.fluid.policies.base import Flows

_SLOTS = 30
_SENDINGS = 4
"""The longest debt that a settled device needs is `_SLOTS` slots of budget plus so many slots of
sending, as far as savings can pay for one. A shorter debt makes the price unsteady, and a longer
one makes it slow to settle."""
_START = 0.9
"""The first price is lowered by this factor, because real links are slower than their maximum."""
_USUAL_SHORTFALL = 0.6
"""The price aims at savings that are a little under half full. They can then pay for a good link,
and seldom overflow."""
_PULL = 0.3
"""How hard the price pulls the savings there, in budgets a slot. From 0.2 to 0.5 all do as well."""


class Account(NamedTuple):
    """What a policy remembers of each device's energy."""

    debt: PerDevice
    """The energy queue E, in watts times slots."""
    saved: PerDevice
    """The savings, in slots of budget."""


def most_throughput(network: Network) -> PerDevice:
    """Bound each device's throughput within its budget."""
    return smaller(network.power.affordable(network.send_max), network.arrival_max)


def _longest_debt(network: Network) -> PerDevice:
    power = network.power
    sending = smaller(power.transmit, savings.MOST_SAVED * power.budget)
    return _SLOTS * power.budget + _SENDINGS * sending


def _first_debt(network: Network) -> PerDevice:
    """Guess a debt near where it will settle, so that the price is about right from the start."""
    power = network.power
    most = most_throughput(network)
    # What one more budget would buy at the margin. Computing costs the cube of its rate.
    by_computing = power.local_affordable / 3
    by_sending = power.affordable(network.send_max) - power.local_affordable
    gain = smaller(larger(by_computing, by_sending), most)
    share = ratio(network.utility.slope(most) * gain, network.utility(most))
    return jnp.where(power.can_overspend, _START * share * _longest_debt(network), 0)


def first_account(network: Network) -> Account | None:
    """Return the account before slot 0. A scenario without energy has none."""
    if not network.uses_energy:
        return None
    return Account(debt=_first_debt(network), saved=savings.first(network))


def next_account(network: Network, account: Account | None, flows: Flows) -> Account | None:
    """Return the account after a slot: E(t + 1) = max(E + watts - target, 0).

    The hard limit never lets the mean watts pass the budget, so with the budget as its target E
    could only fall. The target is therefore below the budget while the savings are low.
    """
    if account is None:
        return None
    thrift = _PULL * (savings.shortfall(account.saved) - _USUAL_SHORTFALL)
    target = network.power.budget * (1 - thrift)
    return Account(
        debt=larger(account.debt + flows.power - target, 0),
        saved=savings.following(network, account.saved, flows),
    )


def watt_price(network: Network, account: Account) -> PerDevice:
    """Return the utility that a device gives up for a watt, in proportion to its debt.

    A concave utility gains no more from a last watt than from an average one. The price reaches
    that at the longest debt, so the debt settles below it, in any units.
    """
    watts = network.power.budget
    average = network.utility(most_throughput(network)) / watts
    price = average * ratio(account.debt, _longest_debt(network))
    return jnp.where(watts > 0, price, jnp.inf)
