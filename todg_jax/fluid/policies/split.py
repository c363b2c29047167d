"""How `Deadline` splits a deadline between the wait at a device and the wait at a VM."""

from typing import NamedTuple

import jax.numpy as jnp

from todg_jax._arrays import larger, smaller
from todg_jax._types import Numbers, PerDevice, PerType, Whole
from todg_jax.fluid.network import Network

_TURNS = 4
"""A device needs no longer than it takes for every device to have had a channel this often."""
_MARGIN = 1.5
"""The VMs keep half as much again as they have lately needed, since their service varies."""
_MEMORY = 100
"""A peak of work fades over about this many slots more than the VMs' longest wait, so that a lull
does not take their time away."""
_EVEN = 0.5
"""With nothing known of the load, devices and VMs get the same time."""


class Split(NamedTuple):
    """How long the VMs of each task type may hold data, in slots.

    They get a share of the type's tightest deadline, unless they have lately needed less and its
    devices could use more.
    """

    most: PerType
    """The VMs' whole share."""
    least: PerType
    """What remains of that share when the devices have all that they can use."""
    work: PerType
    """The longest that a VM has lately needed to serve its backlog."""
    promised: PerType
    """What the devices now leave to the VMs."""
    this_epoch: PerType
    """The least promise so far in this stretch of `most` + 1 slots."""
    last_epoch: PerType
    """The least promise in the stretch before."""

    @classmethod
    def first(cls, network: Network, deadlines: PerDevice, share: Numbers = _EVEN) -> "Split":
        """Return the split before slot 0, in which the VMs have their whole `share`."""
        # One slot of a deadline goes to the link, and each side needs at least one of the others.
        budget = jnp.where(network.of_type, deadlines, deadlines.max()).min(1) - 1
        most = jnp.clip(jnp.floor(share * budget), 1, budget - 1)
        channels = network.all_channels
        slots_per_turn = (network.extent.devices + channels - 1) // channels
        least = jnp.clip(budget - _TURNS * slots_per_turn, 1, most)
        return cls(most, least, work=most, promised=most, this_epoch=most, last_epoch=most)

    @property
    def vm_wait(self) -> PerType:
        """The least promise of the last `most` + 1 slots or more, and so of all data at the VMs."""
        return smaller(self.this_epoch, self.last_epoch)

    def following(self, slot: Whole, needed: PerType) -> "Split":
        """Return the split after `slot`, in which the VMs `needed` so many slots."""
        work = larger(self.work * (1 - 1 / (_MEMORY + self.most)), smaller(needed, self.most))
        promised = jnp.clip(jnp.ceil(_MARGIN * work), self.least, self.most)
        begins = slot % (self.most.astype(jnp.int32) + 1) == 0
        return self._replace(
            work=work,
            promised=promised,
            this_epoch=jnp.where(begins, promised, smaller(self.this_epoch, promised)),
            last_epoch=jnp.where(begins, self.this_epoch, self.last_epoch),
        )
