"""How `Deadline` splits a deadline between the wait at a device and the wait at a VM."""

from typing import NamedTuple

import jax.numpy as jnp

from todg_jax._arrays import larger, smaller
from todg_jax._types import Numbers, PerDevice, PerType, Whole
from todg_jax.fluid.network import Network

_TURNS = 4
"""A device needs no longer than it takes for every device to have had a channel this often."""
_MARGIN, _MEMORY = 1.5, 100


class Split(NamedTuple):
    """Slots, for each task type. Its VMs get a share of its tightest deadline, unless they have
    lately needed less and its devices could use more."""

    most: PerType
    least: PerType
    work: PerType
    """The longest that a VM has lately needed to serve its backlog."""
    promised: PerType
    """What the devices now leave to the VMs."""
    this_epoch: PerType
    """The least promise so far in this stretch of `most` + 1 slots."""
    last_epoch: PerType

    @classmethod
    def first(cls, network: Network, deadlines: PerDevice, share: Numbers = 0.5) -> "Split":
        budget = jnp.where(network.of_type, deadlines, deadlines.max()).min(1) - 1
        most = jnp.clip(jnp.floor(share * budget), 1, budget - 1)
        turn = -(-network.extent.devices // network.extent.channels)
        return cls(most, jnp.clip(budget - _TURNS * turn, 1, most), most, most, most, most)

    @property
    def vm_wait(self) -> PerType:
        """The least promise of the last `most` + 1 slots or more, and so of all data at the VMs."""
        return smaller(self.this_epoch, self.last_epoch)

    def following(self, slot: Whole, needed: PerType) -> "Split":
        """For the slot after `slot`, in which the VMs `needed` so many slots."""
        work = larger(self.work * (1 - 1 / (_MEMORY + self.most)), smaller(needed, self.most))
        promised = jnp.clip(jnp.ceil(_MARGIN * work), self.least, self.most)
        begins = slot % (self.most.astype(jnp.int32) + 1) == 0
        return self._replace(
            work=work,
            promised=promised,
            this_epoch=jnp.where(begins, promised, smaller(self.this_epoch, promised)),
            last_epoch=jnp.where(begins, self.this_epoch, self.last_epoch),
        )
