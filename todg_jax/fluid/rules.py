"""What a policy answers, checked and given its full shape."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from todg_jax._arrays import larger, smaller
from todg_jax._checks import shaped
from todg_jax._types import PerDevice, PerQueue
from todg_jax.fluid.network import Network
from todg_jax.fluid.policies.base import Decision


def checked_weight(network: Network, weight: ArrayLike) -> PerDevice:
    if (shape := jnp.shape(weight)) != (network.devices,):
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
    """Within what the processor can do."""


def checked_decision(network: Network, decision: Decision) -> Orders:
    if not isinstance(decision, Decision):
        raise ValueError(f"a decision must be a todg_jax.Decision, got {decision!r:.60}")
    devices, vms = (network.devices,), (network.servers, network.types)

    def spread(name: str, shape: tuple[int, ...]) -> Array | None:
        shaped(f"the decision's {name}", value := getattr(decision, name), shape)
        return None if value is None else jnp.broadcast_to(jnp.asarray(value, float), shape).ravel()

    def drop(name: str, wait: Array | None, shape: tuple[int, ...]) -> Array:
        """A NaN in a wait moves into the drop, and so into a backlog, where the run finds it."""
        amount = spread(name, shape)
        amount = jnp.zeros(shape).ravel() if amount is None else amount
        return amount if wait is None else jnp.where(jnp.isnan(wait), jnp.nan, amount)

    max_wait, server_max_wait = spread("max_wait", devices), spread("server_max_wait", vms)
    local = spread("local", devices)
    computes = network.computes and local is not None
    return Orders(
        send=spread("send", devices),
        drop=drop("drop", max_wait, devices),
        server_drop=drop("server_drop", server_max_wait, vms),
        admit=spread("admit", devices),
        max_wait=max_wait,
        server_max_wait=server_max_wait,
        local=smaller(larger(local, 0), network.power.local_max) if computes else None,  # type: ignore[arg-type]
    )
