from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from worlds import small

import todg_jax as todg
from todg_jax.sweeps import store

SMALL = "scenario.devices=9", "scenario.channels=4", "scenario.servers=2", "seeds=3", "slots=100"
ONE = (*SMALL, "epsilon=5", "delta=1", "zeta=0.1")


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_files_hold_what_simulate_gives(command, capsys):
    assert not command("sweep", *ONE, "epsilon=2,8", "delta=1,3", "seed=4", "out=a")
    assert "of optimum" in capsys.readouterr().out
    stored = todg.load("a")
    assert list(stored.runs)[:6] == ["policy", "epsilon", "delta", "zeta", "seed", "utility"]
    result = todg.simulate(small(), todg.TODG(8, 3), slots=100, seeds=3, seed=4, percentiles=True)
    runs, summary = (t.query("epsilon == 8 and delta == 3") for t in (stored.runs, stored.summary))
    assert runs["seed"].tolist() == [4, 5, 6]
    for name in list(runs)[5:]:
        values = result.to_frame()[name].to_numpy(np.float32)
        np.testing.assert_array_equal(runs[name].astype(np.float32), values)
        assert summary[name].item() == pytest.approx(values.mean())
        assert summary[f"{name}_ci"].item() == pytest.approx(
            stats.sem(np.float64(values)) * 4.302653, rel=1e-4
        )
    assert {"drop_rate", "fairness", "type_fairness_2", "type_delay_p99_0"} <= set(runs)
    assert summary["delay_worst"].item() == result.delay_max.max()
    assert summary["utility_share"].item() == pytest.approx(
        result.utility.mean() / todg.optimum(small())
    )
    assert {path.name for path in Path("a").glob("*.png")} == {"epsilon.png", "delta.png"}


def test_every_spelling_of_a_sweep_is_the_same_sweep(command, no_plots):
    spellings = [
        ["epsilon=2,4"],
        ["-m", "epsilon=2,4"],
        ["epsilon=[2,4]"],
        ["epsilon=range(2,6,2)"],
    ]
    for arguments in spellings:
        assert not command("sweep", *ONE, *arguments, "out=a")
    assert not command("sweep", "--config-path", "a", "out=b")
    assert Path("a/runs.csv").read_bytes() == Path("b/runs.csv").read_bytes()
    Path("mine").mkdir()
    Path("mine/x.yaml").write_text("defaults: [sweep, _self_]\nepsilon: [2, 4]\n")
    assert not command("sweep", "-cp", "mine", "-cn", "x", *SMALL, "delta=1", "zeta=0.1", "out=a")


def test_each_policy_takes_its_own_keys(command, no_plots):
    policies = "policy=todg,sca,greedy,deadline"
    assert not command(
        "sweep",
        *ONE,
        policies,
        "epsilon=3,6",
        "buffer=10",
        "deadline=30",
        "scenario.service_scale=1,2",
        "out=a",
    )
    summary = todg.load("a").summary.set_index("policy")
    assert summary.index.value_counts().to_dict() == {
        "todg": 2,
        "sca": 4,
        "greedy": 2,
        "deadline": 2,
    }
    assert summary.loc["todg", "epsilon"].tolist() == [6, 6]
    assert summary.loc[["todg", "deadline"], "delay_bound"].tolist() == [30] * 4
    assert summary.loc["greedy", "epsilon"].isna().all()
    assert summary.loc["sca", "scenario.service_scale"].tolist() == [1, 1, 2, 2]
    assert not command("sweep", *ONE, "policy=todg,greedy", "out=b")
    assert todg.load("b").summary["buffer"].fillna(0).tolist() == [0, 60]


def test_a_users_policy_scenario_and_names(command, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    Path("own_policy.py").write_text(
        "import todg_jax\n\nclass Mine(todg_jax.Policy):\n    power: float\n    delta: int = 1\n\n"
        "    def weight(self, state, seen, server, rate):\n        return rate * "
        "seen.backlog**self.power\n"
    )
    Path("1e3.yaml").write_text("base: paper\ndeadline: [20, 30, 40]\n")
    Path("p.yaml").write_text("name: '=cmd $x^$'\n_target_: own_policy.Mine\npower: 1\n")
    assert not command(
        "sweep",
        *SMALL,
        "delta=1",
        "scenario=1e3.yaml",
        "policy=p.yaml,deadline",
        "policy.power=1,2",
        "out=a",
    )
    assert "\n'=cmd $x^$," in Path("a/runs.csv").read_text()
    summary = todg.load("a").summary
    assert summary["policy"].tolist() == ["=cmd $x^$", "=cmd $x^$", "deadline"]
    assert summary["delay_bound"].tolist() == [np.inf, np.inf, 40]
    assert summary["utility"].nunique() == 3
    assert not command("sweep", "--config-path", "a", "out=a")
    assert "needs a value; add policy.power=" in command(
        "sweep", *ONE, "policy._target_=own_policy.Mine"
    )


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("epsilon=5,-1", "epsilon must be at least 0"),
        ("zeta=nan", "zeta must be at least 0"),
        ("delta=0", "delta must be a whole number"),
        ("delta=1.5", "got 1.5"),
        ("epsilom=3", "did you mean 'epsilon'"),
        ("epsilon", "KEY=VALUE"),
        ("epsilon=[", "cannot read"),
        ("epsilon=[]", "at least one value"),
        ("epsilon=range(1,1000000000)", "limit"),
        ("epsilon=2,2", "twice"),
        ("warmup=100", "warmup must be below"),
        ("seeds=1,2", "seeds must be"),
        ("scenario=papr", "did you mean 'paper'"),
        ("scenario.devics=3", "did you mean 'devices'"),
        ("scenario.devices=1000000000", "devices must be"),
        ("policy=todj", "did you mean 'todg'"),
        ("policy=deadline", "add deadline="),
        ("policy.zeta_devise=1", "policy.zeta_device"),
        ("policy._target_=os.getcwd", "subclass"),
        ("matcher=best", "unknown matcher"),
        ("deadline=3", "nearest that works is 5"),
        ("buffer=1", "nearest buffer that works is 4"),
        ("executor=dask", "unknown executor"),
        ("hydra.run.dir=x", "results go to out"),
        ("hydra/sweeper=optuna", "hydra/sweeper is not supported"),
        ("percentiles=[10,50]", "true or false"),
        ("measures=3", "must list names"),
        ("backend=gpu", "unknown backend"),
        ("gpus=1", "Ray or Slurm"),
        ("workers=0", "workers must be"),
    ],
)
def test_bad_input_gets_a_short_message_and_writes_nothing(command, argument, message):
    error = command("sweep", *ONE, argument, "out=a")
    assert message in error and len(error) < 250 and "\n" not in error
    assert not Path("a").exists()


def test_a_folder_is_never_overwritten_unasked(command, no_plots):
    assert not command("sweep", *ONE, "out=a")
    before = snapshot("a")
    assert "different configuration" in command("sweep", *ONE, "zeta=0.2", "out=a")
    with store.locked(Path("a")):
        assert "another sweep is writing" in command("sweep", *ONE, "out=a")
    assert not command("sweep", *ONE, "out=a")
    assert snapshot("a") == before
    Path("a/runs.csv").write_text("my edits")
    assert "has changed" in command("sweep", *ONE, "out=a")
    Path("a/notes.txt").write_text("mine")
    assert not command("sweep", *ONE, "zeta=0.2", "out=a", "overwrite=true")
    assert Path("a/notes.txt").read_text() == "mine"
    assert todg.load("a").runs["zeta"].unique().tolist() == [0.2]
    Path("b").mkdir()
    Path("b/summary.csv").write_text("mine")
    assert "already holds summary.csv" in command("sweep", *ONE, "out=b")


def test_a_changed_trace_is_a_different_configuration(command, no_plots):
    Path("net.yaml").write_text("base: paper\narrivals: {kind: trace, path: load.csv}\n")
    Path("load.csv").write_text("rate\n1\n2\n")
    assert not command("sweep", *ONE, "scenario=net.yaml", "out=a")
    Path("load.csv").write_text("rate\n1\n3\n")
    assert "data that the scenario reads" in command("sweep", *ONE, "scenario=net.yaml", "out=a")
