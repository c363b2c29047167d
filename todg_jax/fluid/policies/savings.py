"""The hard limit on a device's energy: it can spend only what it has saved.

A device earns its `power_budget` in each slot, starts with nothing, and keeps at most `MOST_SAVED`
slots of it (a token bucket). So from slot 0 it never draws more than its budget on average, and in
any T slots it spends at most T + `MOST_SAVED` slots of budget. Savings are counted in such slots.
"""

import jax.numpy as jnp

from todg_jax._arrays import larger, ratio, smaller
from todg_jax._types import PerDevice
from todg_jax.fluid.network import Network
from todg_jax.fluid.policies.base import Decision, Flows, Link

MOST_SAVED = 24.0
"""With this many, any 500 slots stay within 5% of the budget, whatever a warm-up has saved."""
_ROUNDING = 1e-6
"""Less than this share of an allowance is rounding error, of which a cube root would make much."""


def first(network: Network) -> PerDevice:
    """Return the savings before slot 0. Only a device that cannot overspend starts with any."""
    return jnp.where(network.power.can_overspend, 0, MOST_SAVED)


def following(network: Network, saved: PerDevice, flows: Flows) -> PerDevice:
    """Return the savings after a slot."""
    spent = ratio(flows.power, network.power.budget)
    return smaller(larger(saved + 1 - spent, 0), MOST_SAVED)


def shortfall(saved: PerDevice) -> PerDevice:
    """Tell how low the savings are, from 0 when they are full to 1 when they are gone."""
    return 1 - saved / MOST_SAVED


def _allowance(network: Network, saved: PerDevice) -> PerDevice:
    """Return the watts that a device may draw in this slot."""
    return (saved + 1) * network.power.budget


def airtime(network: Network, saved: PerDevice) -> PerDevice:
    """Return the share of this slot for which a device can pay to send."""
    return network.power.airtime_within(_allowance(network, saved))


def limited(saved: PerDevice, network: Network, link: Link, decision: Decision) -> Decision:
    """Cut a decision to what each device can pay for. Sending is paid first."""
    most = link.rate * airtime(network, saved)
    send = most
    if decision.send is not None:
        send = smaller(larger(decision.send, 0), most)
    if decision.local is None:
        return decision._replace(send=send)
    # A device that sends less than this has emptied its queue, and so computes nothing.
    allowance = _allowance(network, saved)
    left = allowance - network.power.of_sending(send, link.rate)
    left = jnp.where(left >= _ROUNDING * allowance, left, 0)
    local = smaller(decision.local, network.power.local_within(left))
    return decision._replace(send=send, local=local)
