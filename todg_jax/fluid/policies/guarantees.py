"""TODG's guarantees, and the parameters that meet a deadline."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from todg_jax._checks import amount, is_traced, shaped
from todg_jax._types import Numbers, PerDevice, PerVM
from todg_jax.fluid.network import Network

SHORTEST_DEADLINE = 5
"""A queue's bound is above 1 for any zeta, so it is 2 slots or more; the link adds one."""


class Sides(NamedTuple):
    """A quantity at each device and each VM."""

    device: PerDevice
    server: PerVM


@jax.jit
def backlog_bounds(network: Network, epsilon: Numbers) -> Sides:
    """Q <= beta * epsilon + the most that can arrive in a slot."""
    level = network.utility.beta * epsilon
    vms = jnp.ones((network.servers, network.types))
    return Sides(level + network.arrival_max, (level + network.inflow_max) * vms)


def _wait_bound(backlog_max: Array, level: Array, zeta: Array) -> Array:
    """ceil((Q_max + Z_max) / zeta), with Z_max = beta * epsilon + zeta.

    Its derivative is that of the quotient: the staircase's own slope, 0, would mislead.
    """
    slots = (backlog_max + level + zeta) / jnp.where(zeta > 0, zeta, 1)
    # 21.1 / 0.1 is 211, not the 212 that rounding error would make of it.
    rounded = lax.stop_gradient(jnp.ceil(slots * (1 - 2 * jnp.finfo(slots.dtype).eps)))
    return jnp.where(zeta > 0, rounded + (slots - lax.stop_gradient(slots)), jnp.inf)


@jax.jit
def delay_bounds(network: Network, epsilon: Numbers, zeta: Sides) -> Array:
    """The longest wait at the device, plus that at the worst VM of its type, plus 1."""
    level, backlog = network.utility.beta * epsilon, backlog_bounds(network, epsilon)
    at_vm = _wait_bound(backlog.server, level, zeta.server).max(0)
    return _wait_bound(backlog.device, level, zeta.device) + network.per_device(at_vm) + 1


@jax.jit
def utility_gap(
    network: Network, epsilon: Numbers, delta: int, zeta: Sides, drop_max: Sides
) -> Array:
    """(C + (delta - 1) * G / 2) / epsilon, with the smallest buffers that Theorem 1 allows."""
    drift = (network.arrival_max**2 + (network.send_max + drop_max.device) ** 2).sum() + (
        network.inflow_max**2 + (network.service_max + drop_max.server) ** 2
    ).sum()
    buffer = network.utility.beta * epsilon + jnp.maximum(network.arrival_max, zeta.device).max()
    staleness = 2 * network.capacity_max * buffer * min(network.devices, network.channels)
    return (drift + (delta - 1) * staleness / 2) / epsilon


def whole_slots(deadline: Numbers, shortest: int, reason: str) -> Numbers:
    """Check a deadline in slots, one number or an array."""
    deadline = amount("deadline", deadline)
    if is_traced(deadline):
        return deadline + jnp.where(deadline >= shortest, 0, jnp.nan)
    if np.any(deadline % 1):
        raise ValueError(f"deadline must be in whole slots, got {np.asarray(deadline)!s:.60}")
    if np.min(deadline) < shortest:
        raise ValueError(
            f"deadline {np.min(deadline):g} is too short: {reason}; the nearest that works is "
            f"{shortest}"
        )
    return deadline


def _least_zeta(device_load: float, server_load: float, deadline: int) -> float:
    """The least zeta with ceil(device_load / zeta) + ceil(server_load / zeta) + 3 <= deadline."""
    slots = deadline - 3
    ideal = slots * device_load / max(device_load + server_load, 1e-300)
    splits = np.clip([np.floor(ideal), np.ceil(ideal)], 1, slots - 1)
    return float(np.maximum(device_load / splits, server_load / (slots - splits)).min())


def largest_epsilon(network: Network, buffer: float, zeta: float) -> float:
    """Theorem 1's epsilon: Q and Z then fit in `buffer` at every device and VM."""
    burst = max(float(network.arrival_max.max()), float(network.inflow_max), zeta)
    if buffer < burst:
        raise ValueError(
            f"buffer {buffer:g} is too small: a queue can gain {burst:g} Mbit in one slot; "
            f"the nearest buffer that works is {burst:g}"
        )
    return (buffer - burst) / float(network.utility.beta)


def choose(
    network: Network, deadline: Numbers, buffer: float | None
) -> tuple[float, float, np.ndarray | None]:
    """epsilon, zeta and, if deadlines differ, each device's zeta."""
    if is_traced((network, deadline, buffer)):
        raise ValueError("for_deadline needs plain numbers; call it outside jit, vmap and grad")
    shaped("deadline", deadline, (network.devices,))
    deadline = whole_slots(deadline, SHORTEST_DEADLINE, "TODG's bound is never below 5 slots")
    network = jax.device_get(network)
    beta, tightest = float(network.utility.beta), int(np.min(deadline))
    arrival, inflow = float(network.arrival_max.max()), float(network.inflow_max)

    def zeta_at(level: float) -> float:
        # The margin keeps the rounded-up bound within the deadline in float32.
        return _least_zeta(2 * level + arrival, 2 * level + inflow, tightest) * (1 + 1e-6) or 1.0

    # Without a buffer: a zeta above the arrivals forces drops, as does a level below one inflow.
    gentle = ((tightest - 3) * float(network.arrival_max.mean()) - arrival - inflow) / 4
    level = float(np.clip(gentle, inflow / 2, 2 * inflow))
    if buffer is not None:
        shaped("buffer", buffer)
        buffer = amount("buffer", buffer)
        low, level = 0.0, beta * largest_epsilon(network, buffer, 0.0)
        # Z <= level + zeta must fit too, which binds only at very short deadlines.
        for _ in range(60 if level + zeta_at(level) > buffer * (1 + 2e-6) else 0):
            middle = (low + level) / 2
            low, level = (middle, level) if middle + zeta_at(middle) <= buffer else (low, middle)
    zeta = zeta_at(level)
    if np.min(deadline) == np.max(deadline):
        return level / beta, zeta, None
    slots = deadline - 3 - np.ceil((2 * level + inflow) / zeta)
    return level / beta, zeta, (2 * level + network.arrival_max) / slots * (1 + 1e-6)
