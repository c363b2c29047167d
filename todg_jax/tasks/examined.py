"""The checks on a user's policy for whole tasks."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from todg_jax._checks import is_traced
from todg_jax._types import IndexPerDevice, PerDevice, Tree
from todg_jax.core.examined import Examined
from todg_jax.tasks.observation import Observation
from todg_jax.tasks.policies.base import DROP, FORWARD, MIGRATE, Stranded
from todg_jax.tasks.scenario import Network

_WAYS = "todg_jax.tasks.FORWARD, MIGRATE or DROP"


def _places_in_words(network: Network) -> str:
    servers = f"places are 0 for the device and 1 to {network.servers} for the servers"
    if network.cloud_speed is None:
        return f"{servers}, and this scenario has no cloud"
    return f"{servers}, and {network.servers + 1} is the cloud"


class ExaminedPolicy(Examined):
    """A user's policy as a slot calls it."""

    def place(self, state: Tree, seen: Observation) -> IndexPerDevice:
        network = seen.network
        place = self.indices("place", self.ask("place", state, seen), network.devices)
        if is_traced((seen.slot, place)):
            return place
        chosen = np.asarray(place)
        unknown = np.asarray(seen.arrived) & ((chosen < 0) | (chosen >= network.places))
        if unknown.any():
            device = unknown.argmax()
            self.findings.append(
                f"{self.title('place')} chose {chosen[device]} for device {device} in slot "
                f"{seen.slot}, a place that the scenario does not have; {_places_in_words(network)}"
            )
        return place

    def weight(self, state: Tree, seen: Observation, left: PerDevice, rate: PerDevice) -> PerDevice:
        answer = self.ask("weight", state, seen, left, rate)
        wanted = f"an array of shape {rate.shape}, with a weight for each device"
        weight = self.array("weight", answer, wanted).astype(float)
        if weight.shape not in ((), (1,), rate.shape):
            raise self.wrong_answer("weight", answer, wanted)
        weight = jnp.broadcast_to(weight, rate.shape)
        # The weight of a device that has nothing to upload is ignored.
        return self.finite_weight(weight, seen, counts=left > 0, left=left, rate=rate)

    def on_handover(self, state: Tree, seen: Observation, tasks: Stranded) -> Array | None:
        answer = self.ask("on_handover", state, seen, tasks)
        if answer is None:
            return None
        choice = self.array("on_handover", answer, _WAYS)
        if is_traced((seen.slot, choice)):
            return choice
        unknown = np.setdiff1d(choice, (FORWARD, MIGRATE, DROP))
        if unknown.size:
            self.findings.append(
                f"{self.title('on_handover')} chose {unknown[0]:g} in slot {seen.slot}, an unknown "
                f"way to hand over; choose {_WAYS}"
            )
        return choice
