"""What a policy answers, checked and given its full shape."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike

from todg_jax._arrays import larger, smaller
from todg_jax._checks import shaped
from todg_jax._types import PerDevice, PerQueue
from todg_jax.fluid.network import Network
from todg_jax.fluid.policies.base import Decision


def checked_weight(network: Network, weight: ArrayLike) -> PerDevice:
    """Require one weight for each device."""
    shape = jnp.shape(weight)
    if shape != (network.devices,):
        raise ValueError(f"a policy's weight must have shape ({network.devices},), got {shape}")
    return jnp.asarray(weight, float)


class Orders(NamedTuple):
    """A `Decision` with an entry for each device, and for each VM in one row."""

    send: PerDevice | None
    drop: PerDevice
    server_drop: PerQueue
    admit: PerDevice | None
    max_wait: PerDevice | None
    server_max_wait: PerQueue | None
    local: PerDevice | None
    """What each device is to compute, within what its processor can do."""


def checked_decision(network: Network, decision: Decision) -> Orders:
    """Check the shapes in a decision, and spread its single numbers over the queues."""
    if not isinstance(decision, Decision):
        raise ValueError(f"a decision must be a todg_jax.Decision, got {decision!r:.60}")
    orders: dict[str, Any] = dict.fromkeys(Orders._fields)
    for name in orders:
        shape = (network.servers, network.types) if "server" in name else (network.devices,)
        value = getattr(decision, name)
        shaped(f"the decision's {name}", value, shape)
        if value is None and name.endswith("drop"):
            value = 0.0
        if value is not None:
            orders[name] = jnp.broadcast_to(jnp.asarray(value, float), shape).ravel()

    # A NaN in a wait moves into the drop, and so into a backlog, where the run finds it.
    for drop, wait in ("drop", "max_wait"), ("server_drop", "server_max_wait"):
        if orders[wait] is not None:
            orders[drop] = jnp.where(jnp.isnan(orders[wait]), jnp.nan, orders[drop])
    local = orders.pop("local")
    if local is None or not network.computes:
        return Orders(**orders, local=None)
    return Orders(**orders, local=smaller(larger(local, 0), network.power.local_max))
