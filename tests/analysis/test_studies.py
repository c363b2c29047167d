import importlib

import numpy as np
import pytest
from worlds import small

import todg_jax as todg

pytestmark = [pytest.mark.optimised("runs"), pytest.mark.filterwarnings("ignore:the slope of")]


def test_sensitivity_against_a_closed_form(tmp_path):
    """With overloaded VMs of speed s, utility is 9 ln(1 + 2s / 3) whatever the arrivals."""
    scenario = small(arrivals=1.0, service=0.15)
    study = todg.sensitivity(scenario, todg.TODG(30.0), slots=3000, warmup=1000, seeds=4)
    utility = study.table.loc["utility"]
    assert utility.loc["service_scale", "slope"] == pytest.approx(0.9 / 1.1, rel=0.01)
    assert utility.loc["service_scale", "elasticity"] == pytest.approx(
        0.1 / 1.1 / np.log(1.1), rel=0.01
    )
    assert abs(utility.loc["arrival_scale", "slope"]) < 0.01
    assert (study.table.loc["delay_mean", "slope_se"] > 0).all()
    study.plot(tmp_path / "slopes.png")
    assert (tmp_path / "slopes.png").read_bytes().startswith(b"\x89PNG")


def test_delta_moves_by_whole_slots():
    table = todg.sensitivity(
        small(), todg.TODG(5.0, 4), "delta", "utility", slots=300, seeds=3
    ).table
    below, above = (
        todg.simulate(small(), todg.TODG(5.0, d), slots=300, seeds=3).utility for d in (3, 5)
    )
    assert table["slope"].item() == pytest.approx((above - below).mean().item() / 2, rel=1e-4)
    with pytest.raises(ValueError, match="did you mean 'epsilon'"):
        todg.sensitivity(small(), todg.TODG(), ["epsilom"])


def test_sensitivity_takes_any_measure_that_is_one_number():
    options = {"slots": 300, "seeds": 3}
    study = todg.sensitivity(small(), todg.TODG(20.0), "epsilon", "delay_p99", step=5, **options)
    below, above = (
        todg.simulate(small(), todg.TODG(epsilon), percentiles=True, **options).delay_p99.mean()
        for epsilon in (15.0, 25.0)
    )
    assert 0 < study.table["slope"].item() == pytest.approx(float(above - below) / 10, rel=1e-4)
    for wrong, message in ("delay_p9", "did you mean 'delay_p9"), ("device_served", "unknown"):
        with pytest.raises(ValueError, match=message):
            todg.sensitivity(small(), todg.TODG(), "epsilon", wrong, **options)


def test_sensitivity_takes_a_step_and_names_doubtful_slopes():
    with pytest.warns(UserWarning, match="utility in epsilon is swamped by noise"):
        study = todg.sensitivity(
            small(), todg.TODG(50.0), "epsilon", "utility", slots=300, step=0.01
        )
    assert study.table["step"].item() == pytest.approx(0.01, rel=1e-3)


def test_tune_meets_what_can_be_guaranteed():
    tuned = todg.tune(small(service_scale=0.3), 6, "delay_max", slots=500, steps=6)
    assert tuned.met and tuned.result.delay_max.max() <= 6


def test_tune_with_links_far_faster_than_the_load():
    scenario = small(slot=1e-3, capacity_scale=1e4, service_scale=0.3)
    tuned = todg.tune(scenario, 10, slots=1000, steps=6)
    assert tuned.met and tuned.result.utility.mean() > 0.93 * todg.optimum(scenario)


@pytest.mark.slow
def test_tune_matches_a_grid_with_fewer_slots():
    scenario = todg.scenario("paper")
    tuned = todg.tune(scenario, 10)
    runs = []
    for zeta in np.linspace(0.1, 2, 20):
        for epsilon in np.linspace(2, 40, 20):
            runs.append(todg.simulate(scenario, todg.TODG(epsilon, 1, zeta), slots=2000))
            # Delay grows with epsilon, so the rest of this row is far past the target.
            if runs[-1].delay_mean[0] > 12:
                break
    best = max(run.utility[0] for run in runs if run.delay_mean[0] <= 10)
    assert tuned.met and tuned.result.delay_mean.mean() <= 10
    assert tuned.result.utility.mean() >= 0.995 * best
    assert tuned.slots_simulated < 400 * 2000


@pytest.mark.parametrize("measure", ["delay_max", "delay_bound"])
def test_tune_holds_the_worst_delay(measure):
    tuned = todg.tune(small(), 40, measure, slots=400, steps=6)
    assert tuned.met and 20 < getattr(tuned.result, measure).max() <= 40


@pytest.mark.parametrize("target", [60, 200])
def test_tune_meets_its_target_once_the_queues_have_filled(target):
    scenario = small(service_scale=0.3)
    tuned = todg.tune(scenario, target, slots=300, steps=3)
    steady = todg.simulate(scenario, tuned.policy, slots=20_000, warmup=10_000, seeds=2, seed=999)
    assert tuned.met and 0.5 * target < steady.delay_mean.mean() <= target
    assert tuned.delay == pytest.approx(steady.delay_mean.mean().item(), rel=0.03)


def test_oversize_studies_are_refused():
    huge = todg.scenario("paper", devices=10**6, channels=100, servers=20)
    for study, message in [
        (lambda: todg.tune(small(), 10, seeds=9 * 10**6), "fewer seeds"),
        (lambda: todg.tune(small(), 10, steps=10**9), "steps must"),
        (lambda: todg.tune(huge, 10), "fewer devices"),
        (lambda: todg.sensitivity(small(), todg.TODG(), seeds=10**7), "seeds or parameters"),
    ]:
        with pytest.raises(ValueError, match=message):
            study()


def test_tune_says_when_the_target_cannot_be_met(command, capsys):
    with pytest.warns(UserWarning, match="cannot meet delay_mean <= 2"):
        assert not todg.tune(small(), 2, slots=200, steps=2).met
    network = "scenario.devices=9", "scenario.channels=4", "scenario.servers=2"
    assert command("tune", "target=2", "slots=200", "steps=2", *network) == 1
    assert "cannot meet" in capsys.readouterr().out


def test_tune_stays_callable_when_its_command_is_imported():
    importlib.import_module("todg_jax.tune")
    with pytest.raises(ValueError, match="target must"):
        todg.tune(small(), -1)
