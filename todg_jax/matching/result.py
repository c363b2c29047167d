"""What every matcher returns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike

from todg_jax._loops import PLAIN_LOOPS, Loops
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


def legal_matching(channel: IndexPerDevice, channels: int, loops: Loops = PLAIN_LOOPS) -> Matching:
    """Void a channel that does not exist. One that is claimed twice goes to the lower index."""
    channel = jnp.where((channel >= 0) & (channel < channels), channel, -1)
    precedence = len(channel) - jnp.arange(len(channel), dtype=float)
    first_claim = loops.pool(channel, precedence, channels, True)
    return Matching.of(jnp.where(first_claim[channel] == precedence, channel, -1))
