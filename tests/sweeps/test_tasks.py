"""Sweeps of whole tasks report tasks, and nothing of the fluid model."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import todg_jax as todg
from todg_jax.config.request import from_keywords
from todg_jax.sweeps import report, sweeping
from todg_jax.sweeps.grid import make_grid

NET = {"base": "tang", "devices": 6, "servers": 2}
STUDY = {
    "scenario": NET,
    "policy": ["local", "earliest_finish"],
    "axes": {"scenario.tasks.rate": [2, 4], "policy.caution": [1, 2]},
    "slots": 60,
    "seeds": 3,
}

pytestmark = pytest.mark.usefixtures("command", "no_plots")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweeping, "draw_overview", lambda summary, axes, key, path, _: path.touch())
        return todg.sweep(**STUDY, out=tmp_path_factory.mktemp("tasks"))


def grid_of(**keys):
    return make_grid(from_keywords("sweep", keys).config)


def test_the_tables_hold_what_simulate_gives(stored):
    keys = ["policy", "scenario.tasks.rate", "policy.caution"]
    assert list(stored.runs)[:5] == [*keys, "seed", "success_rate"]
    scenario = todg.scenario(NET, tasks={"rate": 4})
    result = todg.simulate(scenario, todg.tasks.Local(), slots=60, seeds=3, percentiles=True)
    for name in list(stored.runs)[4:]:
        np.testing.assert_allclose(stored.runs[name][9:12], result.to_frame()[name], 1e-6)
    finished = stored.delays().groupby("point")["finished"].sum()
    np.testing.assert_allclose(finished, stored.summary["finished"], 1e-6)
    assert not {"optimum", "handovers", "cloud_share", "server_energy"} & set(stored.summary)
    plots = {name for name in stored.info["files"] if name.endswith(".png")}
    assert plots == {f"{key}.png" for key in (*keys, "measures")}


def test_the_report_speaks_of_tasks(stored):
    text = report.describe(stored, grid_of(**STUDY))
    assert f"{stored.summary['success_rate'][0]:.2%} +-" in text
    assert f" {1 - stored.summary['success_rate'][0]:.2%} " in text, "the share dropped"
    assert all(word in text for word in ("p99", "joules", "uplink", "unused", "fairness"))
    assert not any(word in text for word in ("epsilon", "optimum", "utility", "cloud", "nan"))


@pytest.mark.parametrize("name", ["paper", "vehicles"])
def test_no_printed_column_hides_another_of_the_same_heading(name):
    model = grid_of(scenario=name).model
    tables = model.reporting.printed(model.catalogue)
    headings = [column.heading or column.name for table in tables for column in table]
    assert len(set(headings)) == len(headings)


def test_pairs_are_students_and_take_the_baselines_best_success(stored):
    success = stored.runs["success_rate"].to_numpy().reshape(6, 3)
    best = 4 + success[4:].mean(1).argmax()
    row = stored.compare(policy="earliest_finish").loc[3]
    assert row["against"].endswith(f"rate 4, policy.caution {best - 3}")
    interval = stats.ttest_rel(success[3], success[best]).confidence_interval()
    mean, width = row[["success_rate", "success_rate_ci"]]
    assert (mean - width, mean + width) == pytest.approx(tuple(interval))


def test_each_kind_of_picture_is_drawn_or_refused(stored):
    where = {"policy": "local", "scenario.tasks.rate": 4}
    (panel,) = stored.draw("a.svg", "cdf", where=where).axes
    assert panel.get_ylabel() == "Share of finished tasks"
    assert panel.lines[0].get_xdata()[-2] == stored.summary["delay_worst"][3]
    with pytest.raises(ValueError, match="queues does not apply"):
        stored.draw("b.svg", "queues")


def test_a_sweep_is_extended_from_its_own_config(stored, command, capsys):
    shutil.copytree(stored.folder, "a")
    assert not command("sweep", "--config-path", "a", "seeds=4", "out=a")
    said = capsys.readouterr()
    assert "6 computed, 18 reused" in said.out and "note:" not in said.err


def test_the_default_policy_and_the_columns_follow_the_scenario():
    (point,) = grid_of(scenario=NET).points
    assert type(point.job.inputs.policy) is todg.tasks.EarliestFinish
    moving = NET | {
        "backhaul": {"rate": 30},
        "cloud": {"frequency": 1e4},
        "positions": {"area": [500, 500], "radius": 600, "motion": "waypoint", "speed": 20},
    }
    grid = grid_of(scenario=moving, axes={"scenario.on_handover": ["forward", "drop"]})
    assert {"handovers", "dropped_handover", "dropped_backhaul", "cloud_share"} <= {*grid.measures}
    assert len({point.key for point in grid.points}) == 2


def test_a_table_of_tasks_is_known_by_its_content():
    def key(size):
        table = pd.DataFrame({"time": [0, 0.5], "device": [0, 1], "size": size})
        tasks = {"path": table.assign(cycles_per_bit=300)}
        (point,) = grid_of(scenario=NET | {"tasks": tasks}, slots=10).points
        return point.key

    assert key(2.0) == key(2.0) != key(3.0)
