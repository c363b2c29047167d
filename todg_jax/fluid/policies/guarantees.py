"""TODG's guarantees, and the parameters that meet a deadline.

Numbers in brackets are those of the equations in arXiv:2101.02772. A queue's *level* is
beta * epsilon, above which it drops all that it may.
"""

from collections.abc import Callable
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
ROUNDING = 1e-6
"""A share of a number that is more than float32's rounding can add to it or take from it."""
_FIXED_SLOTS = 3
"""No zeta shortens these slots of a delay: one in the bound of each queue, and one on the link."""
_BISECTIONS = 60
"""So many halvings use up the digits of a float."""


class Sides(NamedTuple):
    """A quantity at each device and each VM."""

    device: PerDevice
    server: PerVM


@jax.jit
def backlog_bounds(network: Network, epsilon: Numbers) -> Sides:
    """Bound Q by its level plus the most that can arrive in a slot, as Theorem 1 does."""
    level = network.utility.beta * epsilon
    vms = jnp.ones((network.servers, network.types))
    return Sides(level + network.arrival_max, (level + network.inflow_max) * vms)


def _wait_bound(backlog_max: Array, level: Array, zeta: Array) -> Array:
    """Return ceil((Q_max + Z_max) / zeta), which is (29) with Z_max = level + zeta.

    Its derivative is that of the quotient: the staircase's own slope, 0, would mislead.
    """
    slots = (backlog_max + level + zeta) / jnp.where(zeta > 0, zeta, 1)
    # 21.1 / 0.1 is 211, not the 212 that rounding error would make of it.
    rounded = lax.stop_gradient(jnp.ceil(slots * (1 - 2 * jnp.finfo(slots.dtype).eps)))
    return jnp.where(zeta > 0, rounded + (slots - lax.stop_gradient(slots)), jnp.inf)


@jax.jit
def delay_bounds(network: Network, epsilon: Numbers, zeta: Sides) -> Array:
    """Add the longest waits at a device and at its type's worst VM, as in (30), and the link."""
    level = network.utility.beta * epsilon
    backlog = backlog_bounds(network, epsilon)
    at_vm = _wait_bound(backlog.server, level, zeta.server).max(0)
    return _wait_bound(backlog.device, level, zeta.device) + network.per_device(at_vm) + 1


@jax.jit
def utility_gap(
    network: Network, epsilon: Numbers, delta: int, zeta: Sides, drop_max: Sides
) -> Array:
    """Return (71), (C + (delta - 1) * G / 2) / epsilon, with the least buffers of Theorem 1."""
    at_devices = network.arrival_max**2 + (network.send_max + drop_max.device) ** 2
    at_vms = network.inflow_max**2 + (network.service_max + drop_max.server) ** 2
    # The drift is C of (38), and the staleness is G of (68).
    drift = at_devices.sum() + at_vms.sum()
    buffer = network.utility.beta * epsilon + jnp.maximum(network.arrival_max, zeta.device).max()
    senders = jnp.minimum(network.devices, network.all_channels)
    staleness = 2 * network.capacity_max * buffer * senders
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
    """Find the least zeta at which both loads over zeta, each rounded up, fit the deadline."""
    slots = deadline - _FIXED_SLOTS
    # The best split is a whole number next to the one in proportion to the loads.
    ideal = slots * device_load / max(device_load + server_load, 1e-300)
    splits = np.clip([np.floor(ideal), np.ceil(ideal)], 1, slots - 1)
    return float(np.maximum(device_load / splits, server_load / (slots - splits)).min())


def largest_epsilon(network: Network, buffer: float, zeta: float) -> float:
    """Return the epsilon of (63), with which Q and Z fit in `buffer` at every device and VM."""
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
    """Choose epsilon, zeta and, if deadlines differ, each device's zeta."""
    if is_traced((network, deadline, buffer)):
        raise ValueError("for_deadline needs plain numbers; call it outside jit, vmap and grad")
    shaped("deadline", deadline, (network.devices,))
    deadline = whole_slots(deadline, SHORTEST_DEADLINE, "TODG's bound is never below 5 slots")
    network = jax.device_get(network)
    beta = float(network.utility.beta)
    tightest = int(np.min(deadline))
    arrival = float(network.arrival_max.max())
    inflow = float(network.inflow_max)

    def zeta_at(level: float) -> float:
        # The margin keeps the rounded-up bound within the deadline in float32. Where nothing
        # moves, any zeta above 0 will do.
        least = _least_zeta(2 * level + arrival, 2 * level + inflow, tightest)
        return least * (1 + ROUNDING) or 1.0

    if buffer is None:
        # A zeta above the arrivals forces drops, as does a level below one inflow. The two loads
        # hold the level four times.
        arriving = (tightest - _FIXED_SLOTS) * float(network.arrival_max.mean())
        level = float(np.clip((arriving - arrival - inflow) / 4, inflow / 2, 2 * inflow))
    else:
        shaped("buffer", buffer)
        buffer = amount("buffer", buffer)
        level = _fitting_level(beta * largest_epsilon(network, buffer, 0.0), zeta_at, buffer)
    zeta = zeta_at(level)
    if np.min(deadline) == np.max(deadline):
        return level / beta, zeta, None
    # The VMs keep the tightest deadline's zeta, and each device gets all the time that is left.
    slots = deadline - _FIXED_SLOTS - np.ceil((2 * level + inflow) / zeta)
    return level / beta, zeta, (2 * level + network.arrival_max) / slots * (1 + ROUNDING)


def _fitting_level(level: float, zeta_at: Callable[[float], float], buffer: Numbers) -> float:
    """Lower a level until Z <= level + zeta fits the buffer. Only very short deadlines need it."""
    if level + zeta_at(level) <= buffer * (1 + 2 * ROUNDING):
        return level
    low = 0.0
    for _ in range(_BISECTIONS):
        middle = (low + level) / 2
        if middle + zeta_at(middle) <= buffer:
            low = middle
        else:
            level = middle
    return level
