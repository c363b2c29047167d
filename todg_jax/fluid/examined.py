"""The checks on a user's policy of the fluid model."""

import jax.numpy as jnp
from jax import Array

from todg_jax._types import IndexPerDevice, PerDevice, Tree
from todg_jax.core.examined import Examined
from todg_jax.fluid.network import Network
from todg_jax.fluid.policies.base import Decision, Link, Observation, Policy
from todg_jax.fluid.rules import checked_decision
from todg_jax.world.links import Weigh
from todg_jax.world.seats import Server, number_of

_HEAVIEST = 1e30
"""The greatest weight for whose sums every matcher has room in float32."""


class ExaminedPolicy(Examined):
    """A user's policy as a slot calls it."""

    def weight(self, state: Tree, seen: Observation, server: Server, rate: PerDevice) -> PerDevice:
        answer = self.ask("weight", state, seen, server, rate)
        wanted = f"an array of shape {rate.shape}, with a weight for each device"
        weight = self.array("weight", answer, wanted).astype(float)
        if weight.shape != rate.shape:
            raise self.wrong_answer("weight", answer, wanted)
        if type(self._policy).channels is Policy.channels:  # type: ignore[attr-defined]
            return self.finite_weight(weight, seen, server=number_of(server), rate=rate)
        # No matcher sees these weights, and an infinite one simply chooses its server.
        given = {"server": number_of(server), "rate": rate}
        self.note_weight(weight, seen, jnp.isnan(weight), given)
        return weight

    def channels(self, state: Tree, seen: Observation) -> IndexPerDevice | None:
        answer = self.ask("channels", state, seen)
        if answer is None:
            return None
        return self.indices("channels", answer, seen.network.devices)

    def decide(self, state: Tree, seen: Observation, link: Link) -> Decision:
        decision = self.ask("decide", state, seen, link)
        if not isinstance(decision, Decision):
            raise self.wrong_answer("decide", decision, "a todg_jax.Decision")
        try:
            checked_decision(seen.network, decision)
        except ValueError as error:
            raise ValueError(f"{self.title('decide')}: {error}") from None
        self.note_nan("decide", "decision", decision, seen)
        return decision

    def delay_bounds(self, network: Network) -> Array:
        answer = self.ask("delay_bounds", network)
        return self.array("delay_bounds", answer, "a number of slots for each device")


def for_matching(policy: object, weigh: Weigh) -> Weigh:
    """Make a user's NaN the heaviest weight, so that the matcher chooses its link.

    A matcher passes over a NaN, and a slot finds one only on the channels that are given out.
    """
    if not isinstance(policy, ExaminedPolicy):
        return weigh

    def weigh_loudly(server: Server, rate: PerDevice) -> PerDevice:
        weight = weigh(server, rate)
        return jnp.where(weight < jnp.inf, weight, _HEAVIEST)

    return weigh_loudly
