"""`Deadline`, steered by a small neural network that all devices share."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from todg_jax._arrays import larger, ratio
from todg_jax._checks import is_traced
from todg_jax._loops import Loops
from todg_jax._types import PerDevice, PerType, PerVM, Table, Whole
from todg_jax.core import policy_file as stored
from todg_jax.fluid.network import Network
from todg_jax.fluid.policies.base import Decision, Flows, Link, Observation
from todg_jax.fluid.policies.deadline import Deadline, Estimates
from todg_jax.fluid.policies.split import Split

_FEATURES, _HIDDEN = 10, 6
_MEMORY = 500
_MOST_ADVICE = 8.0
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
        outputs = jnp.clip(outputs, -_MOST_ADVICE, _MOST_ADVICE)
        return cls(*jnp.exp(outputs[:4]), *(3 * outputs[4:]))


class Memory(NamedTuple):
    throughput: PerDevice
    """Per slot, over a longer time than a deadline, as are `arrivals`."""
    arrivals: PerDevice
    advice: Advice


_SHAPES = {
    "hidden": (_HIDDEN, _FEATURES),
    "output": (len(Advice._fields), _FEATURES + _HIDDEN),
    "split": (1,),
}


def _untrained() -> dict[str, np.ndarray]:
    """Random hidden units, which no output reads yet."""
    hidden = np.random.RandomState(0).normal(0, 0.7, _SHAPES["hidden"])
    return {name: hidden if name == "hidden" else np.zeros(size) for name, size in _SHAPES.items()}


def _balance(a: Array, b: Array) -> Array:
    """From -1 to 1, how far a outweighs b. It has no unit."""
    return ratio(a - b, a + b)


def _network(weights: Mapping[str, Table], features: list[PerDevice], loops: Loops) -> Array:
    """One hidden layer beside a linear one, for all devices at once: (outputs, N)."""
    inputs = loops.stored(lambda: jnp.stack([loops.in_lanes(jnp.clip(x, -2, 2)) for x in features]))
    hidden = loops.stored(lambda: jnp.tanh(weights["hidden"] @ inputs))
    direct, indirect = jnp.split(jnp.asarray(weights["output"]), [_FEATURES], 1)
    return loops.stored(lambda: direct @ inputs + indirect @ hidden)[:, : len(features[0])]


class Learned(Deadline):
    """`Deadline` with trainable weights. They steer its choices, and never its expiry, so it keeps
    the deadline whatever they are. Untrained, it acts as `Deadline` does.

    Args:
        deadline, delta, buffer: As for `Deadline`.
        weights: Those of another `Learned`, or the file in which `train` has saved one.
    """

    ignores_delta = True

    weights: Mapping[str, Table] = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        weights: object = _untrained() if self.weights is None else self.weights
        if isinstance(weights, str | Path):
            weights = stored.read(weights).values(Learned).get("weights")
        if (
            not isinstance(weights, Mapping)
            or {name: np.shape(table) for name, table in weights.items()} != _SHAPES
        ):
            raise ValueError(f"weights must be those of a Learned policy, with shapes {_SHAPES}")
        if not is_traced(weights):
            weights = {name: np.asarray(table, float) for name, table in weights.items()}
            if not all((abs(table) < 1e30).all() for table in weights.values()):
                raise ValueError("weights must be finite")
        self._set(weights=dict(weights))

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
        self, state: Estimates, seen: Observation, server: Whole, rate: PerDevice
    ) -> PerDevice:
        advice = state.memory.advice
        factor = larger(1 + advice.choosiness * _balance(rate, state.rate), 0.01) * advice.priority
        return (
            super().weight(state._replace(rate=state.rate * advice.rate), seen, server, rate)
            * factor
        )

    def update(
        self, state: Estimates, seen: Observation, link: Link, decision: Decision, flows: Flows
    ) -> Estimates:
        following, moved = (
            super().update(state, seen, link, decision, flows),
            flows.sent + flows.local,
        )
        pace = 1 / jnp.minimum(seen.slot + 1, _MEMORY)
        throughput = state.memory.throughput + (moved - state.memory.throughput) * pace
        arrivals = state.memory.arrivals + (seen.arrivals - state.memory.arrivals) * pace
        network, slope = seen.network, seen.network.utility.slope
        backlog = larger(seen.backlog - moved - flows.dropped + seen.arrivals, 0)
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
            4 * _balance(slope(throughput), slope(following.throughput)),
            ratio(network.per_device(following.price.min(0)), slope(throughput)),
        ]
        outputs = _network(self.weights, features, network.loops)
        return following._replace(memory=Memory(throughput, arrivals, Advice.of(outputs)))
