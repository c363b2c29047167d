"""`EarliestFinish`, corrected by a small neural network that scores each place."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from todg_jax._arrays import larger, ratio
from todg_jax._types import IndexPerDevice, Table
from todg_jax.core.policy_file import checked_weights
from todg_jax.tasks.observation import Observation
from todg_jax.tasks.policies.estimates import Estimate, cheapest, estimate
from todg_jax.tasks.policies.rules import EarliestFinish

_FEATURES = 10
_HIDDEN = 6
_SHAPES = {"hidden": (_HIDDEN, _FEATURES), "output": (_FEATURES + _HIDDEN,)}
_MOST_FEATURE = 2.0
"""A time of over two deadlines is as hopeless as one of two."""


def _untrained() -> dict[str, np.ndarray]:
    """Return random hidden units, which the output does not read yet."""
    hidden = np.random.RandomState(0).normal(0, 0.7, _SHAPES["hidden"])
    return {"hidden": hidden, "output": np.zeros(_SHAPES["output"])}


def _features(seen: Observation, times: Estimate) -> Array:
    """Describe each device's task at each option, (features, options, N). No feature has a unit."""
    network = seen.network
    deadline = larger(seen.deadline, 1)
    options = jnp.arange(seen.nearby.options)[:, None]
    remote = options > 0
    in_time = times.total <= deadline
    features = [
        remote,
        options > seen.nearby.count,
        times.wait / deadline,
        times.radio / deadline,
        times.backhaul / deadline,
        times.compute / deadline,
        ~in_time,
        remote & in_time[0],
        remote & ~in_time.any(0),
        remote * ratio(seen.senders.sum(), network.devices),
    ]
    return jnp.minimum(jnp.stack(jnp.broadcast_arrays(*features), dtype=float), _MOST_FEATURE)


class Learned(EarliestFinish):
    """`EarliestFinish` with trainable weights. Untrained, it acts as that rule does.

    One network scores every place of every device, so trained weights fit networks of any size.

    Args:
        caution, crowding, chooses_handover: As for `EarliestFinish`.
        weights: Those of another `Learned`, or the file in which `train` has saved one.

    >>> import todg_jax as todg
    >>> todg.tasks.Learned().weights["output"].shape
    (16,)
    """

    weights: Mapping[str, Table] = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        weights = _untrained() if self.weights is None else self.weights
        self._set(weights=checked_weights(Learned, weights, _SHAPES))

    def place(self, state: None, seen: Observation) -> IndexPerDevice:
        stored = seen.network.loops.stored
        times = stored(lambda: estimate(seen, self.crowding))
        inputs = stored(lambda: _features(seen, times).reshape(_FEATURES, -1))
        hidden = stored(lambda: jnp.tanh(self.weights["hidden"] @ inputs))
        direct, indirect = jnp.split(jnp.asarray(self.weights["output"]), [_FEATURES])
        # The correction is in deadlines, so that it means the same at any length of slot.
        correction = (direct @ inputs + indirect @ hidden).reshape(times.total.shape)
        return cheapest(seen, self._costs(seen, times.total) + correction * seen.deadline)
