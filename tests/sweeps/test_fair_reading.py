"""A sweep scales totals to one span, and says what would otherwise mislead."""

import json
import re
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from worlds import LYDROO, small

import todg_jax as todg
from todg_jax import sweep
from todg_jax.config.request import from_keywords
from todg_jax.fluid import reporting
from todg_jax.sweeps import store
from todg_jax.sweeps.grid import make_grid

NET = {"base": "paper", "devices": 9, "channels": 4, "servers": 2}
ONE = {"scenario": NET, "epsilon": 5, "delta": 1, "zeta": 0.1, "slots": 100, "seeds": 3}
POWERED = NET | {"local": LYDROO, "transmit_power": 0.5}

pytestmark = pytest.mark.usefixtures("command", "no_plots")


class Ticks(todg.Measure):
    """Its sum is the span, and only the report shows which values are totals."""

    combine = "sum"

    def sample(self, slot):
        return jnp.ones(2), 3.0

    def report(self, combined, network, slots):
        return {"ticks": combined[0], "pace": combined[1] / slots}


def as_released(stored):
    """The sweep as releases stored it that scaled nothing."""
    summary = stored.summary.drop(columns="totals_span")
    summary["energy"] = stored.runs["energy"].to_numpy().reshape(len(summary), -1).mean(1)
    summary.to_csv(stored.folder / "summary.csv", index=False)
    info = {key: value for key, value in stored.info.items() if key != "catalogue"}
    info["files"]["summary.csv"] = store.checksum(stored.folder / "summary.csv")
    (stored.folder / "run.json").write_text(json.dumps(info))
    return todg.load(stored.folder)


def test_totals_of_runs_that_find_their_own_warmup_are_scaled_to_the_whole_run(monkeypatch, capsys):
    keys = ONE | {"scenario": POWERED, "epsilon": [2, 50], "warmup": "auto"}
    stored = sweep(**keys, measures=[Ticks])
    runs, summary = stored.runs, stored.summary
    assert runs["warmup_slots"].nunique() > 2
    np.testing.assert_allclose(runs["ticks_0"], 100 - runs["warmup_slots"])
    np.testing.assert_allclose(summary[["ticks_1", "pace", "totals_span"]], [[100, 3, 100]] * 2)
    joules = 9 * 100 * runs["power_mean"].to_numpy().reshape(2, 3)
    np.testing.assert_allclose(summary["energy"], joules.mean(1), 1e-5)
    by_type = summary.filter(regex=r"^type_served_\d$").sum(axis=1)
    np.testing.assert_allclose(by_type, summary["served"], 1e-5)
    np.testing.assert_allclose(stored.delays().groupby("point")["served"].sum(), by_type, 1e-5)

    low, high = stats.ttest_rel(joules[1], joules[0]).confidence_interval()
    for each in stored, as_released(stored):
        found = each.compare(["energy", "ticks_0", "pace"], epsilon=2).iloc[0]
        expected = [(high + low) / 2, (high - low) / 2, 0, 0]
        names = ["energy", "energy_ci", "ticks_0", "pace"]
        assert found[names].tolist() == pytest.approx(expected, rel=1e-3, abs=1e-4)
        figure = each.draw("energy.svg", x="epsilon", y="energy")
        np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata()[:2], joules.mean(1), 1e-5)
        assert figure.get_suptitle() == "Totals are per 100 slots"
    measure = Ticks
    monkeypatch.delattr(sys.modules[__name__], "Ticks")
    with pytest.warns(UserWarning, match="ticks_0 is left unscaled"):
        todg.load(stored.folder).compare("ticks_0", epsilon=2)
    sweep(**keys, measures=[measure])
    assert "delete summary.csv" in capsys.readouterr().err
    (stored.folder / "summary.csv").unlink()
    assert sweep(**keys, measures=[measure]).summary.equals(summary)


def test_swept_lengths_and_warmups_are_scaled_to_the_longest_span():
    steady = NET | {"arrivals": {"low": 0.5, "high": 0.5}}
    stored = sweep(**ONE | {"scenario": steady, "slots": [60, 100], "warmup": [10, 30]})
    assert stored.runs["arrived"][::3].tolist() == [4.5 * span for span in (50, 30, 90, 70)]
    assert stored.summary["arrived"].tolist() == [4.5 * 90] * 4
    for baseline in {"slots": 60}, {"warmup": 10}:
        assert stored.compare("arrived", **baseline)["arrived"].tolist() == pytest.approx([0, 0])
    assert "totals_span" not in sweep(**ONE, warmup=10).summary


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"deadline": 30}, "the deadline chooses epsilon and zeta for policy todg. This"),
        ({"deadline": 30, "epsilon": 3, "policy": ["todg", "sca"]}, "your values of epsilon. "),
        ({"deadline": 30, "axes": {"policy.zeta": [1, 2]}}, "your values of zeta. "),
        ({"buffer": 10, "epsilon": 3, "zeta": 0.1}, "the buffer chooses epsilon for policy todg, "),
        ({"scenario": NET | {"deadline": 30}}, "scenario's deadline chooses.*deadline=scenario"),
        ({"deadline": 30, "policy": todg.TODG(3)}, "your values of epsilon and zeta. "),
    ],
)
def test_a_sweep_says_when_a_limit_chooses_the_parameters(capsys, keys, expected):
    stored = sweep(**{"scenario": NET, "delta": 1, "slots": 100, "seeds": 1} | keys)
    (note,) = re.findall("note: .*", capsys.readouterr().err)
    assert re.search(expected, note) and "far weaker" in note and "todg_manual" in note
    assert stored.summary["policy"].is_unique


def test_the_way_that_the_note_names_runs_both(command, capsys):
    sizes = [f"scenario.{key}={NET[key]}" for key in ("devices", "channels", "servers")]
    line = [*sizes, "epsilon=3,6", "zeta=0.1", "delta=1", "deadline=30", "slots=100", "seeds=1"]
    assert not command("sweep", *line, "out=a")
    way = re.search(r"policy=[\w,]+\w", capsys.readouterr().err)[0]
    assert not command("sweep", *line, way, "out=a")
    policies = todg.TODG.for_deadline(small(), 30), todg.TODG(3), todg.TODG(6)
    expected = [todg.simulate(small(), p, slots=100, percentiles=True).utility[0] for p in policies]
    np.testing.assert_allclose(todg.load("a").summary["utility"], expected, 1e-6)


def test_a_policy_with_its_own_deadline_is_not_labelled_with_values_that_it_discards():
    policy = {"_target_": todg.TODG, "deadline": 30}
    request = from_keywords("sweep", ONE | {"epsilon": [3, 7], "policy": policy})
    (point,) = make_grid(request.config).points
    assert point.labels["epsilon"] == todg.TODG.for_deadline(small(), 30).epsilon


def test_a_sweep_names_the_points_at_which_a_device_breaks_its_own_budget(capsys, monkeypatch):
    scenario = POWERED | {"power_budget": [1.0] * 9}
    world = small(local=LYDROO, transmit_power=0.5, power_budget=[1.0] * 9)
    watts = todg.simulate(world, todg.TODG(5), slots=100, percentiles=True).device_power
    watts = np.asarray(watts[0], float)
    # The thriftiest device is over, so neither the mean nor the greatest power shows it.
    least = watts == watts.min()
    scenarios = [
        scenario | {"name": name, "power_budget": np.where(least, watts / use, 1).tolist()}
        for name, use in {"kept": 1.04, "broken": 1.06}.items()
    ]
    keys = ONE | {"scenario": scenarios, "seeds": 1}
    for outcome in "2 computed", "0 computed":
        stored = sweep(**keys, out="a")
        said = capsys.readouterr().err
        assert "at 1 of 2 points (todg, scenario broken) some device drew over 5%" in said
        assert outcome in said and "106%" in said
    np.testing.assert_allclose(stored.runs["budget_use"], [1.04, 1.06], 1e-5)

    # Earlier releases stored only the greatest power, which settles it for equal budgets.
    monkeypatch.setattr(reporting, "_has_budget", lambda job: False)
    scenarios[0]["power_budget"] = [watts.max() / 1.06] * 9
    sweep(**keys, out="b")
    said = capsys.readouterr().err
    assert "(todg, scenario kept) some device drew" in said
    assert "(todg, scenario broken) the stored runs do not show" in said


def test_a_folder_may_have_any_name():
    assert len(sweep(**ONE, out=Path("upgrade", "server_upgrade")).runs) == 3
