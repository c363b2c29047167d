"""`Deadline`, steered by a small neural network that all devices share."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from todg_jax._arrays import larger, ratio
from todg_jax._loops import Loops
from todg_jax._types import PerDevice, PerType, PerVM, Table
from todg_jax.core.policy_file import checked_weights
from todg_jax.fluid.network import Network
from todg_jax.fluid.policies.base import Decision, Flows, Link, Observation
from todg_jax.fluid.policies.deadline import Deadline, Estimates
from todg_jax.fluid.policies.split import Split
from todg_jax.world.seats import Server

_FEATURES = 10
_HIDDEN = 6
"""Training costs more runs for more weights, so the network is small."""
_FIRST_SPREAD = 0.7
"""With first weights of this size, the hidden units are neither linear nor saturated."""
_MEMORY = 500
"""The slots of the long averages, against which the network sees what has changed lately."""
_MOST_FEATURE = 2
"""Features are cut to this size, so that a rare extreme cannot drown the others."""
_SLOPE_GAIN = 4
"""Slopes of utility differ little. This brings their feature to about the size of the others."""
_MOST_ADVICE = 8.0
"""Outputs are cut to this size, so that the factors stay finite and above 0 for any weights."""
_FACTORS = 4
"""The first fields of `Advice` are factors, and so are the exponentials of their outputs."""
_SHIFT_GAIN = 3
"""The other fields are scaled by this, so that a small perturbation changes them noticeably."""
_LEAST_APPEAL = 0.01
"""However choosy a device is, a slow link keeps this share of its weight, and can still be used."""
_SPLIT_GAIN = 5
"""The split moves in whole slots, which a small perturbation must be able to reach."""


class Advice(NamedTuple):
    """What the network tells each device. Outputs of 0 change nothing."""

    worth: PerDevice
    """A factor on its worth."""
    priority: PerDevice
    """A factor on its links' weights."""
    room: PerDevice
    """A factor on the room that it may fill at a VM."""
    rate: PerDevice
    """A factor on the rate that it expects of its next link, and of those before it in line."""
    choosiness: PerDevice
    """How much more it weighs a link that is faster than its usual ones."""
    wait: PerDevice
    """A type's mean of this moves the split of the deadline in favour of its VMs."""

    @classmethod
    def of(cls, outputs: Array) -> "Advice":
        """Read the network's outputs, (fields, N)."""
        outputs = jnp.clip(outputs, -_MOST_ADVICE, _MOST_ADVICE)
        return cls(*jnp.exp(outputs[:_FACTORS]), *(_SHIFT_GAIN * outputs[_FACTORS:]))


class Memory(NamedTuple):
    """What `Learned` adds to the estimates. Its means per slot reach back `_MEMORY` slots."""

    throughput: PerDevice
    arrivals: PerDevice
    advice: Advice


_SHAPES = {
    "hidden": (_HIDDEN, _FEATURES),
    "output": (len(Advice._fields), _FEATURES + _HIDDEN),
    "split": (1,),
}


def _untrained() -> dict[str, np.ndarray]:
    """Return random hidden units, which no output reads yet."""
    weights = {name: np.zeros(shape) for name, shape in _SHAPES.items()}
    weights["hidden"] = np.random.RandomState(0).normal(0, _FIRST_SPREAD, _SHAPES["hidden"])
    return weights


def _balance(a: Array, b: Array) -> Array:
    """Tell, from -1 to 1, how far a outweighs b. It has no unit."""
    return ratio(a - b, a + b)


def _network(weights: Mapping[str, Table], features: list[PerDevice], loops: Loops) -> Array:
    """Apply one hidden layer beside a linear one, to all devices at once: (outputs, N)."""

    def stacked() -> Array:
        cut = [jnp.clip(feature, -_MOST_FEATURE, _MOST_FEATURE) for feature in features]
        return jnp.stack([loops.in_lanes(feature) for feature in cut])

    # Each layer is stored, or XLA would compute it again for every unit of the next.
    inputs = loops.stored(stacked)
    hidden = loops.stored(lambda: jnp.tanh(weights["hidden"] @ inputs))
    direct, indirect = jnp.split(jnp.asarray(weights["output"]), [_FEATURES], 1)
    return loops.stored(lambda: direct @ inputs + indirect @ hidden)[:, : len(features[0])]


class Learned(Deadline):
    """`Deadline` with trainable weights. Untrained, it acts as `Deadline` does.

    The weights steer its choices and never its expiry, so it keeps the deadline whatever they are.

    Args:
        deadline, delta, buffer: As for `Deadline`.
        weights: Those of another `Learned`, or the file in which `train` has saved one.

    >>> import todg_jax as todg
    >>> tight = todg.Learned(5)
    >>> todg.Learned(10, weights=tight.weights).weights["hidden"].shape
    (6, 10)
    """

    ignores_delta = True

    weights: Mapping[str, Table] = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        weights = _untrained() if self.weights is None else self.weights
        self._set(weights=checked_weights(Learned, weights, _SHAPES))

    def init(self, network: Network) -> Estimates:
        zeros = jnp.zeros(network.devices)
        memory = Memory(zeros, zeros, Advice.of(jnp.zeros((len(Advice._fields), network.devices))))
        share = (1 + jnp.tanh(_SPLIT_GAIN * self.weights["split"][0])) / 2
        split = Split.first(network, self.delay_bounds(network), share)
        return super().init(network)._replace(memory=memory, split=split)

    def _worth(self, state: Estimates, network: Network) -> PerDevice:
        return super()._worth(state, network) * state.memory.advice.worth

    def _room(
        self, state: Estimates, seen: Observation, at_vm: Callable[[PerVM], PerDevice]
    ) -> PerDevice:
        return super()._room(state, seen, at_vm) * state.memory.advice.room

    def _needed(self, state: Estimates, seen: Observation) -> PerType:
        network = seen.network
        wait = ratio(network.per_type(state.memory.advice.wait), network.of_type.sum(1))
        return super()._needed(state, seen) * jnp.exp(wait)

    def weight(
        self, state: Estimates, seen: Observation, server: Server, rate: PerDevice
    ) -> PerDevice:
        advice = state.memory.advice
        appeal = larger(1 + advice.choosiness * _balance(rate, state.rate), _LEAST_APPEAL)
        factor = appeal * advice.priority
        advised = state._replace(rate=state.rate * advice.rate)
        return super().weight(advised, seen, server, rate) * factor

    def update(
        self, state: Estimates, seen: Observation, link: Link, decision: Decision, flows: Flows
    ) -> Estimates:
        network = seen.network
        slope = network.utility.slope
        following = super().update(state, seen, link, decision, flows)
        moved = flows.sent + flows.local
        # Early in a run these are plain means, so that they do not start from 0.
        pace = 1 / jnp.minimum(seen.slot + 1, _MEMORY)
        throughput = state.memory.throughput + (moved - state.memory.throughput) * pace
        arrivals = state.memory.arrivals + (seen.arrivals - state.memory.arrivals) * pace
        backlog = larger(seen.backlog - moved - flows.dropped + seen.arrivals, 0)
        # This much would wait at a device that never sent.
        full = arrivals * self._max_wait(following, network)
        features = [
            jnp.ones_like(backlog),
            2 * following.urgency - 1,
            _balance(backlog, following.rate),
            _balance(backlog, full),
            _balance(full, following.rate),
            _balance(following.throughput, throughput),
            _balance(2 * throughput, arrivals),
            ratio(flows.dropped, flows.dropped + arrivals),
            _SLOPE_GAIN * _balance(slope(throughput), slope(following.throughput)),
            ratio(network.per_device(following.price.min(0)), slope(throughput)),
        ]
        outputs = _network(self.weights, features, network.loops)
        return following._replace(memory=Memory(throughput, arrivals, Advice.of(outputs)))
