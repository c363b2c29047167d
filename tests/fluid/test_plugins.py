"""A user's own measures, processes, matchers and policy fields."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from worlds import SLOTS, small

import todg_jax as todg


class QueueByType(todg.Measure):
    def sample(self, slot):
        return slot.seen.network.per_type(slot.seen.backlog)


class Fullest(todg.Measure):
    combine = "max"
    name: str = "fullest_vm"
    scale: float = 1.0

    def sample(self, slot):
        return self.scale * slot.seen.server_backlog.max()


class Leanest(todg.Measure):
    combine = "min"

    def sample(self, slot):
        return slot.seen.arrivals


class DeviceDelay(todg.Measure):
    def sample(self, slot):
        return slot.delivered.delay_sum, slot.delivered.amount

    def report(self, combined, network, slots):
        return jnp.where(combined[1] > 0, combined[0] / combined[1], 0)


class Ramp(todg.Process):
    """Counts the slots in its state, and adds noise."""

    top: float

    def maximum(self):
        return self.top + 1

    def init(self, cells):
        return jnp.zeros(cells.shape)

    def advance(self, state, cells):
        return (state + 1) % 5

    def sample(self, state, cells):
        return state + cells.uniform()


def grab(weights):
    """Claims one channel twice, two that do not exist, and others whatever their weights."""
    return jnp.array([0, 0, 7, -3, 1, 2, 3, -1, -1])


class Net(todg.Policy):
    params: dict
    key: jax.Array
    old_key: jax.Array
    activation: object = jax.nn.softplus
    sizes: tuple = (3, 2)

    def weight(self, state, seen, server, rate):
        noise = sum(jax.random.uniform(key, self.sizes).sum() for key in (self.key, self.old_key))
        hidden = self.params["squash"](self.params["layer"]["w"] * seen.backlog)
        return self.activation(hidden + noise) * rate


def net():
    params = {"layer": {"w": jnp.ones(9)}, "squash": jnp.tanh, "label": "mine"}
    return Net(params, jax.random.key(0), jax.random.PRNGKey(1))


def test_plug_ins_of_every_kind_together(backend, one_device):
    scenario = small(slot=0.5, arrivals=Ramp(4.0), capacity=Ramp(4.0))
    measures = [QueueByType(), Fullest(scale=2.0), Leanest(), DeviceDelay()]
    options = {"slots": SLOTS, "warmup": 21, "seeds": 2, "record": True, "backend": backend}
    result = todg.simulate(scenario, net(), matcher=grab, measures=measures, **options)
    past = jax.tree.map(lambda table: np.asarray(table[:, 21:]), result.history)

    np.testing.assert_allclose(
        result.queue_by_type, past.backlog.reshape(2, -1, 3, 3).sum(3).mean(1), rtol=1e-5
    )
    np.testing.assert_array_equal(result.fullest_vm, 2 * past.server_backlog.max((1, 2, 3)))
    np.testing.assert_array_equal(result.leanest, past.arrivals.min(1))
    delay = (result.device_delay * result.device_served).sum(1) / result.served
    np.testing.assert_allclose(delay, result.delay_mean, rtol=1e-5)
    with pytest.raises(ValueError, match="measure leanest is NaN"):
        result.replace(asked={"leanest": result.leanest * np.nan}).check()
    assert {"fullest_vm", "queue_by_type_2", "leanest_8"} <= set(result.to_frame())

    noise = past.arrivals / 0.5 - (np.arange(21, SLOTS) % 5)[:, None]
    assert 0 <= noise.min() < 0.01 and 0.99 < noise.max() <= 1
    assert (past.channel == [0, -1, -1, -1, 1, 2, 3, -1, -1]).all()


def test_a_process_by_target_is_held_to_its_maximum(monkeypatch):
    monkeypatch.setattr(todg, "Ramp", Ramp, raising=False)
    with pytest.raises(ValueError, match="from 0 to its maximum"):
        todg.simulate(small(service={"_target_": "todg_jax.Ramp", "top": 3}), todg.TODG(), slots=20)
    for keys, message in [
        ({"_target_": "todg_jax.Ramp"}, "service.top is missing"),
        ({"_target_": "todg_jax.Ramp", "tob": 3}, "did you mean 'top'"),
        ({"_target_": "todg_jax.TODG"}, "subclass of todg_jax.Process"),
        ({"_target_": "nowhere.Ramp"}, "cannot be imported"),
    ]:
        with pytest.raises(ValueError, match=message):
            small(service=keys)


def test_a_matcher_cannot_match_a_pair_of_no_weight():
    weights = np.ones((9, 4))
    weights[0, 0] = weights[5, 2] = 0
    assert todg.match(weights, grab).tolist() == [-1, 0, -1, -1, 1, -1, 3, -1, -1]
    with pytest.raises(ValueError, match=r"matcher's channels must be integers of shape \(9,\)"):
        todg.match(weights, lambda weights: weights.max(1))


def test_only_the_numbers_in_a_policys_fields_are_leaves():
    policy = copy.copy(net())
    assert len(jax.tree.leaves(policy)) == 3
    labels = jax.tree.map(lambda leaf: "label", policy)
    assert jax.tree.structure(labels) == jax.tree.structure(policy)
    assert (labels.sizes, labels.params["squash"], labels.key) == ((3, 2), jnp.tanh, "label")


class Numpy(todg.Policy):
    def weight(self, state, seen, server, rate):
        return np.maximum(rate, 0)


class Branch(Numpy):
    def weight(self, state, seen, server, rate):
        return rate if server > 0 else -rate


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (Numpy(), r"Numpy.weight: `return np.maximum.*jnp.maximum"),
        (Branch(), "if server > 0.*jnp.where"),
    ],
)
def test_code_that_cannot_be_traced_is_named_with_its_remedy(policy, message):
    with pytest.raises(ValueError, match=rf"test_plugins.py, line \d+, .*{message}") as caught:
        todg.simulate(small(), policy, slots=5)
    assert len(str(caught.value)) < 400


@pytest.mark.parametrize("name", ["utility", "check", "seed", "two words"])
def test_a_measure_cannot_take_a_name_of_the_result(name):
    with pytest.raises(ValueError, match="another name"):
        todg.simulate(small(), todg.TODG(), slots=5, measures=[Fullest(name)])
