"""What the policies that keep a hard deadline share: their arguments, and the checks of those."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from todg_jax._checks import is_traced, shaped, whole
from todg_jax._types import Numbers
from todg_jax.fluid.network import Network
from todg_jax.fluid.policies.base import Policy, checked_buffer
from todg_jax.fluid.policies.guarantees import whole_slots

_LONGEST = 2**24
"""A longer deadline is kept as this one, up to which float32 holds every whole number."""


def checked_deadline(deadline: Numbers) -> Numbers:
    """Check a deadline of at least 3 whole slots: one number, or an array."""
    if is_traced(deadline) and not jnp.issubdtype(jnp.asarray(deadline).dtype, jnp.integer):
        raise ValueError("deadline is in whole slots and has no gradient; use sensitivity()")
    slots = whole_slots(deadline, 3, "data needs a slot each to arrive, be sent and be served")
    if is_traced(slots):
        return slots
    return np.minimum(slots, _LONGEST).astype(np.int32)


class HardDeadline(Policy):
    """A policy that serves no data later than `deadline`."""

    deadline: Numbers
    delta: int = 1
    buffer: Numbers | None = None

    def __post_init__(self) -> None:
        self._set(deadline=checked_deadline(self.deadline), delta=whole("delta", self.delta))
        if self.buffer is not None:
            self._set(buffer=checked_buffer(self.buffer))

    def delay_bounds(self, network: Network) -> Array:
        shaped("deadline", self.deadline, (network.devices,))
        return jnp.broadcast_to(jnp.asarray(self.deadline, float), network.devices)
