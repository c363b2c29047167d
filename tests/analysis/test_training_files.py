"""A training goes on from a file only if it is the same training."""

import functools
import types

import jax
import numpy as np
import optax
import pytest
from worlds import small

import todg_jax as todg
from todg_jax.core import policy_file as stored
from todg_jax.engine.reads import reads_of

QUICK = {"steps": 1, "slots": 60, "directions": 1, "test_seeds": 2, "progress": False}
CONSTANTS = {"limit": 1000.0, "scale": 1.0}


def penalised(result):
    """No run reaches the limit, so only the function itself can show a change of it."""
    return float(result.utility[0]) - max(float(result.delay_mean[0]) - CONSTANTS["limit"], 0)


class Held(todg.Measure):
    def sample(self, slot):
        return CONSTANTS["scale"] * slot.backlog.sum()


def train(out, **changes):
    usual = {"scenario": small(), "policy": todg.TODG(5.0), "objective": penalised}
    usual |= {"parameters": ["epsilon"], "optimizer": optax.sgd(0.1)}
    return todg.train(**usual | QUICK | changes, out=out)


@pytest.mark.optimised("runs")
def test_every_change_is_refused_by_name(tmp_path, monkeypatch):
    out = tmp_path / "weights.npz"
    assert train(out).policy.epsilon == train(out).policy.epsilon
    for cause, changes in [
        ("scenario", {"scenario": small(channels=3)}),
        ("scenario", {"scenario": small(service_scale=0.9)}),
        ("policy", {"policy": todg.TODG(5.0, 2)}),
        ("objective", {"objective": "utility"}),
        ("objective .its code", {"objective": lambda result: result.utility}),
        ("optimizer", {"optimizer": optax.sgd(0.2)}),
        ("set of parameters", {"parameters": ["zeta"]}),
        ("matcher", {"matcher": "hungarian"}),
        ("set of measures", {"measures": [Held()]}),
    ]:
        with pytest.raises(ValueError, match=f"another {cause}"):
            train(out, **changes)
    monkeypatch.setitem(CONSTANTS, "limit", 2000.0)
    with pytest.raises(ValueError, match=r"another objective .its CONSTANTS\.limit"):
        train(out)


def test_a_constant_in_code_of_your_own_counts(tmp_path, monkeypatch):
    options = {"out": tmp_path / "weights.npz", "measures": [Held()], "objective": "held"}
    first = train(**options)
    assert first.direction == 1, "a measure of your own is raised"
    monkeypatch.setitem(CONSTANTS, "scale", 2.0)
    with pytest.raises(ValueError, match="another version of your own"):
        train(**options)
    np.testing.assert_allclose(train(**options, overwrite=True).before, 2 * first.before)


def test_a_training_that_cannot_be_verified_says_so(tmp_path):
    old = {"settings": {"scenario": "0f3a"}, "vector": np.zeros(1), "memory": [], "history": []}
    stored.write(out := tmp_path / "old.npz", todg.TODG(7.0), old)
    with pytest.raises(ValueError, match="too little to verify"):
        train(out)
    assert todg.load_policy(out).epsilon == 7


class Score:
    def __init__(self, weight):
        self.weight = weight

    def __call__(self, result):
        return self.price() * result.utility

    def price(self):
        return self.weight


def reading(value, read):
    return lambda result: read(value) * result.utility


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: lambda result: x * result.utility,
        lambda x: lambda result, weight=x: weight * result.utility,
        lambda x: functools.partial(lambda weight, result: weight * result.utility, x),
        lambda x: jax.jit(lambda result: x * result.utility),
        Score,
        lambda x: Score(x).__call__,
        lambda x: reading(np.r_[np.zeros(5000), x, np.zeros(5000)], np.sum),
        lambda x: reading(types.SimpleNamespace(weight=x), lambda config: config.weight),
        lambda x: reading(small(service_scale=x), todg.optimum),
        lambda x: reading(optax.linear_schedule(x, 0, 9), lambda schedule: schedule(1)),
    ],
)
def test_a_constant_is_found_wherever_a_function_keeps_it(objective):
    assert reads_of(objective(1.5)) == reads_of(objective(1.5)) != reads_of(objective(2.5))
