"""A study in Python: own code, extending, paired differences and the distribution of delays."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from worlds import ROOT, small

import todg_jax as todg
from todg_jax import sweep
from todg_jax.config.request import from_keywords
from todg_jax.engine.placement import run_jobs
from todg_jax.fluid.overload import about_drops
from todg_jax.sweeps import chunks, notes, report, sweeping
from todg_jax.sweeps.grid import make_grid

NET = {"base": "paper", "devices": 9, "channels": 4, "servers": 2}
ONE = {"scenario": NET, "epsilon": 5, "delta": 1, "zeta": 0.1, "slots": 100, "seeds": 3}
PRESSURE = 1.0

pytestmark = pytest.mark.usefixtures("command", "no_plots")


class Pressed(todg.Policy):
    def weight(self, state, seen, server, rate):
        return rate * (seen.backlog - PRESSURE * seen.backlog_at(server))


class Queued(todg.Measure):
    def sample(self, slot):
        return slot.server_backlog.sum(1)


class OnTime(todg.Measure):
    def sample(self, slot):
        return slot.backlog.sum()


class Steady(todg.Process):
    rate: float = 0.5

    def maximum(self):
        return self.rate

    def sample(self, state, cells):
        return jnp.full(cells.shape, self.rate)


def printed(**keys):
    """A sweep, and what the command prints of it, with single spaces."""
    stored, grid, _ = sweeping.run(from_keywords("sweep", keys))
    return stored, " ".join(report.describe(stored, grid).split())


def in_order(weights):
    devices = jnp.arange(len(weights))
    return jnp.where(devices < weights.shape[1], devices, -1)


def test_the_function_is_light_to_import_and_survives_its_command():
    code = (
        "import sys, todg_jax, todg_jax.sweep.__main__, todg_jax.tune.__main__\n"
        "assert callable(todg_jax.sweep) and callable(todg_jax.tune)\n"
        "assert not {'hydra', 'omegaconf', 'pandas', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


def test_python_values_and_objects_give_the_commands_rows(command):
    sizes = [f"scenario.{key}={NET[key]}" for key in ("devices", "channels", "servers")]
    assert not command(
        "sweep", *sizes, "epsilon=2,4", "delta=1", "zeta=0.1", "slots=100", "seeds=3", "out=a"
    )
    expected = todg.load("a").runs
    for values in (2, 4), range(2, 6, 2), np.array([2.0, 4.0]):
        pd.testing.assert_frame_equal(
            sweep(**ONE | {"epsilon": values}, out=Path("a")).runs, expected
        )
    objects = sweep(scenario=small(), policy=[todg.TODG(2), todg.TODG(4)], slots=100, seeds=3).runs
    assert objects["policy"].unique().tolist() == ["TODG_1", "TODG_2"]
    assert objects["utility"].equals(expected["utility"])
    with pytest.raises(ValueError, match="cannot change a Scenario object"):
        sweep(scenario=small(), axes={"scenario.devices": [3, 6]})
    with pytest.raises(ValueError, match="did you mean 'epsilon'"):
        sweep(epsilom=3)
    trace = NET | {"arrivals": {"kind": "trace", "path": np.array([[0.25], [0.75]])}}
    assert (sweep(**ONE | {"scenario": trace}).runs["arrived"] == 450).all()


def test_an_extended_sweep_computes_only_what_is_new_and_equals_a_fresh_one(capsys):
    sweep(**ONE, chunk=2, out="grown")
    more = ONE | {"epsilon": [2, 5], "seeds": 4, "policy": ["greedy", "todg"]}
    more["axes"] = {"scenario.service_scale": [0.5, 1]}
    grown = sweep(**more, out="grown")
    assert "24 runs are in grown: 21 computed, 3 reused" in capsys.readouterr().err
    assert grown.info["files"] == sweep(**more, out="fresh").info["files"]
    assert set(grown.info["files"]) >= {"runs.csv", "summary.csv", "delays.csv", "paired.csv"}
    sweep(**more, out="grown")
    assert "0 computed, 24 reused" in capsys.readouterr().err


def test_an_interrupted_extension_can_be_given_up(monkeypatch):
    before = sweep(**ONE, out="a").info["files"]
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(chunks, "run_jobs", lambda *arguments: 1 / 0)
        sweep(**ONE | {"seeds": 3000}, out="a")
    monkeypatch.setattr(chunks, "run_jobs", None)
    assert sweep(**ONE, out="a").info["files"] == before


def test_a_conflict_names_its_key():
    sweep(**ONE | {"epsilon": [2, 5]}, out="a")
    for change, message in [
        ({"epsilon": 5}, "epsilon was 2,5 and is now 5"),
        ({"slots": 90}, "slots was 100 and is now 90"),
        ({"seeds": 2}, "seeds was 3 and is now 2"),
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"policy": "sca"}, "policy was todg and is now sca"),
        ({"percentiles": False}, "percentiles was True and is now False"),
        ({"scenario.capacity.high": 2}, "scenario.capacity.high was 1.0 and is now 2"),
        ({"scenario.service_scale": 2}, "scenario.service_scale was unset and is now 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            sweep(**ONE | {"epsilon": [2, 5]} | change, out="a")


def test_a_constant_that_changes_in_a_running_program_is_seen(monkeypatch):
    keys = ONE | {"policy": ["todg", Pressed], "percentiles": False}
    first = sweep(**keys)
    monkeypatch.setattr(sys.modules[__name__], "PRESSURE", 50.0)
    with pytest.raises(ValueError, match="the code of policy Pressed, or something that it reads"):
        sweep(**keys, out=first.folder)
    second = sweep(**keys)
    assert second.folder != first.folder
    assert (second.runs["served"] < 0.9 * first.runs["served"]).tolist() == [False] * 3 + [True] * 3


def test_a_helper_in_another_module_counts_and_a_comment_does_not(module):
    def key():
        (point,) = make_grid(from_keywords("sweep", ONE | {"policy": "own.Mine"}).config).points
        return point.key

    policy = (
        "import todg_jax, own_helper\n\nclass Mine(todg_jax.Policy):\n"
        "    def weight(self, state, seen, server, rate):\n"
        "        return rate * own_helper.worth(seen.backlog)\n"
    )
    helper = "import numpy\n\ndef worth(backlog):\n    return backlog * numpy.linspace(1, {}, 9)\n"
    module("own_helper", helper.format(2))
    module("own", policy)
    first = key()
    module("own", f"# A remark.\n{policy}")
    assert key() == first
    module("own_helper", helper.format(2.0001))
    assert key() != first


def test_own_measures_matchers_and_processes_reach_the_tables(monkeypatch):
    monkeypatch.setitem(sys.modules, "own", sys.modules[__name__])
    scenario = NET | {"base": None, "types": 3, "capacity": 1, "service": 1}
    scenario["arrivals"] = {"_target_": "own.Steady", "rate": 0.25}
    keys = ONE | {"scenario": scenario, "warmup": "auto", "percentiles": False}
    stored = sweep(**keys, matcher="own.in_order", measures=["own.Queued"])
    runs = stored.runs
    assert stored.info["backend"] == "serial"
    np.testing.assert_allclose(runs["arrived"], 9 * 0.25 * (100 - runs["warmup_slots"]))
    assert (runs["type_served_2"] == 0).all() and (runs["type_served_0"] > 0).all()
    assert (runs["queued_0"] > 0).all() and "queued_1_ci" in stored.summary

    class Epsilon(todg.Measure):
        def sample(self, slot):
            return 1.0

    with pytest.raises(ValueError, match="epsilon has the name of another column"):
        sweep(**ONE, measures=[Epsilon], out="b")
    assert not Path("b").exists()


def test_the_batched_backend_gets_whole_batches(monkeypatch):
    calls = []

    def on_the_cores(jobs, backend, *options):
        calls.append((backend.name, sum(len(job.seeds) for job in jobs)))
        return run_jobs(jobs, "serial", *options)

    monkeypatch.setattr(chunks, "run_jobs", on_the_cores)
    stored = sweep(**ONE | {"seeds": 1001, "slots": 5}, backend="batched")
    assert calls == [("batched", 1001)] and stored.info["backend"] == "batched"


def test_paired_differences_are_students_and_narrower_than_unpaired():
    stored = sweep(
        **ONE | {"epsilon": [5, 6], "delta": [1, 3], "seeds": 8}, policy=["todg", "greedy"]
    )
    runs = stored.runs

    def utility(where):
        return runs.query(where)["utility"].to_numpy()

    found = stored.compare("utility", epsilon=5)
    assert found["against"].tolist() == [f"todg, epsilon 5, delta {delta}" for delta in (1, 3)]
    test = stats.ttest_rel(*(utility(f"epsilon == {e} and delta == 1") for e in (6, 5)))
    mean, width = found.iloc[0][["utility", "utility_ci"]]
    assert (mean - width, mean + width) == pytest.approx(tuple(test.confidence_interval()))
    assert width < np.hypot(*stored.summary.query("delta == 1")["utility_ci"])
    (row,) = pd.read_csv(stored.folder / "paired.csv").itertuples()
    best = stored.summary.query("policy == 'todg'").nlargest(1, "utility").iloc[0]
    assert row.against == f"todg, epsilon {best.epsilon:g}, delta {best.delta:g}"
    assert row.utility == pytest.approx(utility("policy == 'greedy'").mean() - best.utility)
    assert len(stored.compare(policy="greedy")) == 4
    with pytest.raises(ValueError, match="no point has epsilon=7; it has 5, 6"):
        stored.compare(epsilon=7)


def test_the_distribution_and_the_types_are_those_of_simulate():
    stored = sweep(**ONE, chunk=2)
    result = todg.simulate(small(), todg.TODG(5), slots=100, seeds=3, percentiles=True)
    delays = stored.delays().set_index("delay")
    expected = np.asarray(result.type_delay_histogram).mean(0)[:, delays.index - 1]
    np.testing.assert_allclose(delays.filter(like="type_").T, expected, 1e-6)
    assert delays["served"].sum() == pytest.approx(float(result.served.mean()), 1e-5)


def test_runs_that_served_nothing_have_no_delay(monkeypatch):
    def first_run_idles(jobs, *options):
        results = run_jobs(jobs, *options)
        joined = jax.tree.map(
            lambda a, b: np.concatenate([b[:1], a[1:]]), *map(same_shape, results)
        )
        return [joined, results[1]]

    def same_shape(result):
        return result.replace(asked={k: v for k, v in result.asked.items() if "histogram" not in k})

    monkeypatch.setattr(chunks, "run_jobs", first_run_idles)
    stored, text = printed(**ONE | {"seeds": 4}, axes={"scenario.arrival_scale": [1, 0]})
    (some, none), busy = stored.summary.to_dict("records"), stored.runs[1:4]
    assert (some["idle_runs"], none["idle_runs"], stored.runs["delay_mean"][0]) == (1, 4, 0)
    for name in "delay_mean", "delay_max", "delay_p50", "type_delay_mean_1":
        assert some[name] == pytest.approx(busy[name].mean()) and np.isnan(none[name])
    assert some["delay_mean_ci"] == pytest.approx(stats.sem(busy["delay_mean"]) * 4.302653, 1e-4)
    assert some["served"] == pytest.approx(busy["served"].sum() / 4)
    assert "Idle: at every point" in text and "nan" not in text.lower()


def test_only_points_that_still_drift_are_named():
    _, text = printed(**ONE | {"epsilon": [2, 500], "slots": 400, "warmup": 50})
    assert "Not settled: 1 of 2 points (row 1)" in text
    assert text.startswith("row policy epsilon") and " 1 todg 500 " in text


def test_a_note_names_only_rows_that_are_printed():
    flagged = np.isin(np.arange(70), [2, 3, 4, 7, 59, 60, 65])
    named = "7 of 70 points (rows 2-4, 7, 59, and 2 past the printed rows)"
    assert notes.numbered_points(flagged) == named


def test_the_report_tells_an_overloaded_network_from_a_policy_that_drops():
    axes = {"scenario.arrival_scale": [1, 0.1], "policy.zeta": [0.001, 5]}
    stored, text = printed(**ONE, axes=axes)
    drops = stored.summary["drop_rate"]
    assert drops[2] < 0.05 < drops[3] and f" {drops[3]:.1%} " in text
    assert "Overloaded: at 2 of 4 points (rows 0-1)" in text
    assert f"Dropped: at 1 of 4 points (row 3), {drops[3]:.0%} of the data" in text


def test_a_bound_on_the_arrivals_is_not_taken_for_an_overload():
    summary = pd.DataFrame({"drop_rate": 0.5, "optimum": 3.0, "arrived": [480, 48]})
    summary = summary.assign(**{notes.SCENARIO: [small(), small()]}, totals_span=100)
    (remark,) = about_drops(summary)
    assert "Overloaded: at 1 of 2 points (row 0)" in remark and "piles up" not in remark
    (remark,) = about_drops(summary.assign(drop_rate=0.0))
    assert "the excess piles up in the queues" in remark


def test_on_time_is_the_share_of_arrivals_that_met_the_deadline_of_their_type():
    run = sweep(**ONE | {"seeds": 1}).runs.iloc[0]
    longest = int(run["type_delay_max_1"])
    # No data is served within one slot, so type 0 is always late.
    deadlines = {"scenario.deadline": [[1, longest, 999], [1, longest - 1, 999], None]}
    keys = ONE | {"seeds": 1, "axes": deadlines}
    stored, text = printed(**keys)
    just_kept, just_missed, without = stored.summary["on_time"]
    expected = (run["type_served_1"] + run["type_served_2"]) / run["arrived"]
    assert just_kept == pytest.approx(expected, 1e-5) and f" {expected:.1%} " in text
    assert just_missed < just_kept and np.isnan(without)

    grid = make_grid(from_keywords("sweep", keys | {"measures": OnTime}).config)
    assert grid.measures.count("on_time") == 1 and grid.own_measures == ["on_time"]


def test_swept_deadlines_of_a_scenario_apply(capsys):
    keys = {"scenario": NET, "delta": 1, "slots": 100, "seeds": 2}
    keys["axes"] = {"scenario.deadline": [20, 40]}
    assert sweep(**keys).summary["delay_bound"].tolist() == [20, 40]
    assert "no policy is held" not in capsys.readouterr().err
    sweep(**keys, epsilon=5, zeta=0.1)
    assert "no policy is held to scenario.deadline" in capsys.readouterr().err
