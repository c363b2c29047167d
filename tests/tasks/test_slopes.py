"""Slopes, studies and trainings of whole tasks."""

import jax
import numpy as np
import pandas as pd
import pytest

import todg_jax as todg

pytestmark = pytest.mark.filterwarnings("ignore:the slope (in|of)")
RUNS = {"slots": 240, "seeds": 4}
RULE = todg.tasks.Learned()
"""Untrained, it is `EarliestFinish`. Nearly all these tests share its one program."""


def qeco(size=(1.0, 7.0), **fields):
    scenario = todg.scenario("qeco", devices=9, tasks={"size": {"low": size[0], "high": size[1]}})
    return scenario.replace(**fields)


def test_slopes_of_local_energy_against_its_closed_form():
    """Small tasks all stay at home and finish, at kappa * f^2 joules for each of their cycles."""

    def log_energy(logs):
        size, rate, frequency = jax.numpy.exp(logs)
        scenario = qeco((size, 2 * size), arrival_scale=rate, local_frequency=frequency)
        return jax.numpy.log(todg.simulate(scenario, RULE, **RUNS).energy.mean())

    size, rate, frequency = jax.grad(log_energy)(np.log([0.1, 1.0, 2600.0]))
    assert np.array([size, frequency]) == pytest.approx([1, 2], rel=1e-3)
    assert rate == pytest.approx(1, rel=0.2), "some 260 tasks come or go, so this one has noise"


def test_slopes_are_the_differences_of_a_sweep():
    def delay(caution, capacity):
        policy = RULE.replace(caution=caution)
        return todg.simulate(qeco(capacity_scale=capacity), policy, **RUNS).delay_mean.mean()

    swept = [(delay(2.1, 1.0) - delay(1.9, 1.0)) / 0.2, (delay(2.0, 1.05) - delay(2.0, 0.95)) / 0.1]
    assert swept[0] > 0 > swept[1]
    assert jax.jacfwd(delay, (0, 1))(2.0, 1.0) == pytest.approx(np.array(swept), rel=1e-3)


def test_forward_mode_judges_the_score_of_a_result_that_is_handed_on():
    def result(capacity):
        return todg.simulate(qeco(capacity_scale=capacity), RULE, step=0.45, **RUNS)

    with pytest.warns(UserWarning, match="this is the slope of success_rate"):
        value, _ = jax.jvp(result, (1.0,), (1.0,))
    assert type(value) is type(result(1.0))


def test_sensitivity_is_of_the_score_by_default():
    table = todg.sensitivity(qeco(), RULE, **RUNS).table
    assert table.index.unique("measure").tolist() == ["success_rate", "delay_mean"]
    assert {"caution", "arrival_scale", "local_frequency"} <= set(table.loc["delay_mean"].index)
    assert table.loc[("success_rate", "arrival_scale"), "slope"] < 0
    assert table.loc[("delay_mean", "transmit_power"), "slope"] == 0


def test_listed_tasks_have_no_slope_in_their_rate():
    table = pd.DataFrame({"time": [0.0], "device": [0], "size": [1.0], "cycles_per_bit": [9]})
    keys = {"slot": 0.1, "servers": 1, "deadline": 1, "capacity": 14, "edge": {"frequency": 4e4}}
    listed = todg.scenario(keys | {"tasks": {"path": table}})
    with pytest.raises(ValueError, match="unknown parameter 'arrival_scale'"):
        todg.sensitivity(listed, RULE, "arrival_scale", **RUNS)


def test_a_training_raises_the_score_and_goes_on_from_its_file(tmp_path):
    def train(*objective, **options):
        quick = {"steps": 8, "slots": 240, "directions": 3, "test_seeds": 4, "spread": 0.2}
        return todg.train(qeco(), RULE.replace(caution=4.0), *objective, **quick | options)

    trained = train(out=tmp_path / "tasks.npz")
    assert repr(trained).endswith("which is better")
    rerun = todg.simulate(qeco(), trained.policy, warmup=40, **RUNS)
    np.testing.assert_array_equal(trained.after, rerun.success_rate)
    loaded = todg.load_policy(tmp_path / "tasks.npz")
    assert type(loaded) is todg.tasks.Learned, "the fluid model has a class of that name too"
    np.testing.assert_equal(vars(loaded), vars(trained.policy))
    np.testing.assert_array_equal(train(out=tmp_path / "tasks.npz").history, trained.history)
    assert train("dropped_processor", steps=1).direction == -1
    with pytest.raises(ValueError, match=r"neither high nor low.*such as success_rate"):
        train("local_share")


def test_the_tools_of_the_fluid_model_say_why_they_refuse():
    with pytest.raises(ValueError, match="optimum does not work for the model of whole tasks"):
        todg.optimum(qeco())
    with pytest.raises(ValueError, match=r"whole tasks, since it chooses the epsilon.*use train"):
        todg.tune(qeco(), 5)
