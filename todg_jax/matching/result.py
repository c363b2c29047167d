"""What every matcher returns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike

from todg_jax._types import Flag, IndexPerDevice, Real


class Matching(NamedTuple):
    """An assignment, and what it cost to reach."""

    channel: IndexPerDevice
    """Each device's channel, or -1."""
    converged: Flag
    """False when the matcher stopped at its iteration limit."""
    rounds: Real
    """The rounds of messages between servers."""
    volume: Real
    """The count of all the numbers that servers sent."""

    @classmethod
    def of(cls, channel: IndexPerDevice, converged: Flag | bool = True) -> "Matching":
        """Return a matching that took no messages."""
        return cls(channel, jnp.asarray(converged), jnp.zeros(()), jnp.zeros(()))


def device_indices(name: str, indices: ArrayLike, devices: int) -> IndexPerDevice:
    """Require one integer for each device."""
    indices = jnp.asarray(indices)
    if indices.shape != (devices,) or not jnp.issubdtype(indices.dtype, jnp.integer):
        raise ValueError(
            f"{name} must be integers of shape ({devices},), "
            f"got {indices.dtype} of shape {indices.shape}"
        )
    return indices.astype(jnp.int32)


def legal_matching(name: str, channel: ArrayLike, devices: int, channels: int) -> Matching:
    """Void a channel that does not exist. One that is claimed twice goes to the lower index."""
    channel = device_indices(name, channel, devices)
    device = jnp.arange(devices, dtype=jnp.int32)
    claims = jnp.where(channel[:, None] == jnp.arange(channels), device[:, None], devices)
    holds = (channel >= 0) & (channel < channels) & (claims.min(0)[channel] == device)
    return Matching.of(jnp.where(holds, channel, -1))
