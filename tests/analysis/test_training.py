import io
import json
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from worlds import small

import todg_jax as todg
from todg_jax.core import policy_file as stored

FORMAT_1 = Path(__file__).with_name("weights_format_1.npz")
QUICK = {"steps": 6, "slots": 120, "directions": 2, "test_seeds": 4, "progress": False}
SMALL = "scenario.devices=9", "scenario.channels=4", "scenario.servers=2"


class Layered(todg.Policy):
    layers: dict
    key: jax.Array
    sizes: tuple = (2, 3)
    activation: object = jnp.tanh

    def weight(self, state, seen, server, rate):
        return self.activation(self.layers["a"][0].sum() + rate)


def layered(**fields):
    return Layered({"a": [np.arange(3.0), 0.5]}, jax.random.key(3), **fields)


@pytest.mark.slow
@pytest.mark.optimised("runs")
def test_learned_gains_on_fresh_seeds_and_keeps_its_deadline():
    scenario, start = todg.scenario("channel_limited"), todg.Learned(5)
    trained = todg.train(scenario, start, steps=25, slots=600, test_seeds=8, progress=False)
    before, after = (
        todg.simulate(scenario, policy, slots=600, warmup=100, seeds=8)
        for policy in (start, trained.policy)
    )
    np.testing.assert_allclose([trained.before, trained.after], [before.utility, after.utility])
    assert trained.gain > max(2 * trained.gain_ci, 0.01 * trained.before.mean())
    assert after.delay_max.max() <= 5
    reverse = trained._replace(before=trained.after, after=trained.before)
    assert repr(trained).endswith("better") and repr(reverse).endswith("worse")


@pytest.mark.optimised("runs")
def test_any_policy_any_objective_and_any_optimizer():
    def objective(result):
        return -abs(result.delay_mean - 12)

    options = QUICK | {"steps": 50, "slots": 300, "optimizer": optax.sgd(0.1)}
    trained = todg.train(small(), todg.TODG(30.0), objective, parameters=["epsilon"], **options)
    assert trained.before.mean() < -10 and trained.after.mean() > -1.5
    assert (trained.policy.zeta, trained.policy.delta) == (0.1, 1)


@pytest.mark.optimised("runs")
def test_an_interrupted_training_goes_on_to_the_same_weights(tmp_path):
    calls, stop = [], [15]

    def objective(result):
        calls.append(result.seed[0])
        if len(calls) in stop:
            raise KeyboardInterrupt
        return result.utility

    def train(**options):
        return todg.train(small(), todg.TODG(5.0), objective, **QUICK | options)

    with pytest.raises(KeyboardInterrupt):
        train(out=tmp_path / "a.npz")
    resumed = train(out=tmp_path / "a.npz")
    assert len(calls) == 15 + 4 + 4 * 4 + 4, "two of the six steps were kept"
    assert {int(seed) for seed in calls if seed < 2**31} == {0, 1, 2, 3}
    assert resumed.policy.epsilon == train().policy.epsilon != 5
    assert todg.load_policy(tmp_path / "a.npz").epsilon == resumed.policy.epsilon
    with pytest.raises(ValueError, match="another number of steps"):
        train(out=tmp_path / "a.npz", steps=7)


def test_the_command_and_a_sweep_that_names_its_file(command, capsys):
    keys = *SMALL, "steps=3", "slots=120", "directions=2", "test_seeds=2", "spread=0.5"
    assert not command("train", *keys, "deadline=5", "out=mine.npz")
    assert "fresh seeds" in capsys.readouterr().out
    assert "another policy" in command("train", *keys, "deadline=6", "out=mine.npz")
    sweep = *SMALL, "slots=120", "seeds=2", "percentiles=false", "delta=1", "deadline=5"
    assert not command("sweep", *sweep, "policy=learned,mine.npz", "out=a")
    assert not command("sweep", *sweep, "policy=learned", "policy.weights=mine.npz", "out=b")
    expected = todg.simulate(small(), todg.load_policy("mine.npz"), slots=120, seeds=2).utility
    untrained, named = todg.load("a").runs.utility.to_numpy().reshape(2, 2)
    np.testing.assert_allclose([named, todg.load("b").runs.utility], [expected] * 2, rtol=1e-6)
    assert (untrained != named).all()

    stored.write(Path("mine.npz"), todg.Learned(5))
    assert command("sweep", *sweep, "policy=learned,mine.npz", "out=a"), "its rows are stale"


def test_a_file_holds_nested_fields_and_no_code(tmp_path):
    stored.write(path := tmp_path / "p.npz", layered(activation=jax.nn.relu))
    assert all(array.dtype != object for array in np.load(path).values())
    with pytest.raises(ValueError, match="holds no code"):
        todg.load_policy(path, like=layered())
    like = layered(activation=jax.nn.relu).replace(layers={}, key=jax.random.key(0), sizes=(1,))
    found = todg.load_policy(path, like=like)
    np.testing.assert_equal(found.layers, layered().layers)
    assert (found.key, found.sizes, found.activation) == (jax.random.key(3), (2, 3), jax.nn.relu)


@pytest.mark.optimised("runs")
def test_weights_of_format_1_open_whole_and_still_work():
    """They were trained on `channel_limited` with a deadline of 5."""
    policy, scenario = todg.load_policy(FORMAT_1), todg.scenario("channel_limited")
    assert (type(policy), policy.deadline) == (todg.Learned, 5)
    np.testing.assert_equal(todg.Learned(9, weights=FORMAT_1).weights, policy.weights)
    result = todg.simulate(scenario, policy, slots=2000, warmup=200, seeds=4)
    assert result.utility.mean() > 0.88 * todg.optimum(scenario)


def rewritten(**header):
    arrays, file = dict(np.load(FORMAT_1)), io.BytesIO()
    arrays["header"] = json.dumps(json.loads(arrays["header"].item()) | header).encode()
    np.savez(file, **arrays)
    return file.getvalue()


def test_bad_files_are_named(tmp_path, monkeypatch):
    pickled = io.BytesIO()
    np.savez(pickled, header=np.array([{}], object))
    for content, message in [
        (b"", "is damaged"),
        (FORMAT_1.read_bytes()[:-40], "is damaged"),
        (pickled.getvalue(), "is damaged"),
        (rewritten(format_version=2), "upgrade todg-jax"),
        (rewritten(fields={"deadline": {"array": "none"}}), "does not fit"),
        (rewritten(policy="builtins.dict"), "Policy"),
    ]:
        (tmp_path / "bad.npz").write_bytes(content)
        with pytest.raises(ValueError, match=message):
            todg.load_policy(tmp_path / "bad.npz")
    size = sum(member.file_size for member in zipfile.ZipFile(FORMAT_1).infolist())
    monkeypatch.setattr(stored, "_MOST_BYTES", size - 1)
    with pytest.raises(ValueError, match="the limit for a policy"):
        todg.load_policy(FORMAT_1)


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        (todg.Deadline(5), {}, "no numbers to train"),
        (todg.TODG(), {"parameters": ["eps"]}, "parameter"),
        (todg.TODG(), {"objective": "utilty"}, "objective"),
        (todg.TODG(), {"objective": lambda result: np.nan}, "NaN"),
        (todg.TODG(), {"objective": lambda result: result.device_served}, "one number"),
        (todg.TODG(), {"spread": 0}, "spread"),
        (todg.TODG(), {"objective": "arrived"}, "neither high nor low.*a function"),
        (todg.TODG(0.0), {"objective": "delay_mean", "slots": 2}, "serves nothing"),
        (todg.TODG(), {"directions": 10**9}, "fewer directions"),
        (todg.TODG(), {"seeds": 10**9}, "fewer directions or seeds"),
        (todg.TODG(), {"steps": 10**9}, "steps must"),
        (todg.TODG(), {"test_seeds": 10**9}, "test_seeds must"),
    ],
)
@pytest.mark.optimised("runs")
def test_bad_arguments(policy, options, message):
    with pytest.raises(ValueError, match=message):
        todg.train(small(), policy, **QUICK | options)
