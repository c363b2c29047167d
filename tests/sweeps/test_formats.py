"""Sweeps that earlier releases stored open whole, and can be continued."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import todg_jax as todg
from todg_jax.sweeps import store

SWEEP = (
    *("scenario.devices=9", "scenario.channels=4", "scenario.servers=2", "policy=todg,greedy"),
    *("epsilon=5", "delta=1,3", "zeta=0.1", "seeds=2", "slots=100"),
)

pytestmark = pytest.mark.usefixtures("command", "no_plots")


def fixture(name, out="a"):
    return Path(shutil.copytree(Path(__file__).parent / name, out))


def snapshot(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("[!.]*.*")}


@pytest.mark.parametrize(
    ("name", "shapes", "utility"),
    [("format_1", ((6, 18), (3, 34)), 2.828125), ("format_2", ((6, 46), (3, 90)), 2.828125)],
)
def test_a_stored_sweep_opens_whole_and_can_be_plotted(name, shapes, utility):
    folder = fixture(name)
    stored = todg.load(folder)
    pd.testing.assert_frame_equal(stored.runs, pd.read_csv(folder / "runs.csv"), check_dtype=False)
    assert (stored.runs.shape, stored.summary.shape) == shapes
    assert stored.runs["utility"][0] == utility
    assert stored.config["scenario"]["devices"] == 9
    assert [path.name for path in stored.plot("new")] == ["delta.png", "policy.png"]
    assert stored.compare()["against"].tolist() == ["todg, delta 1"]


def test_a_sweep_of_format_3_is_compared_and_drawn_by_its_own_catalogue():
    folder = fixture("format_3")
    manifest = folder / "run.json"
    manifest.write_text(manifest.read_text().replace("Share finished in time", "As stored"))
    stored = todg.load(folder)
    pd.testing.assert_frame_equal(stored.runs, pd.read_csv(folder / "runs.csv"), check_dtype=False)
    pairs = pd.read_csv(folder / "paired.csv")
    pd.testing.assert_frame_equal(stored.compare().reset_index(drop=True), pairs, check_dtype=False)
    (panel,) = stored.draw("a.svg").axes
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("Mean delay (slots)", "As stored")


def test_a_config_that_names_a_module_of_an_earlier_release_runs_and_extends(command):
    folder = fixture("format_2")
    for path in folder / "config.yaml", folder / "run.json":
        path.write_text(path.read_text().replace("todg_jax.TODG", "todg_jax.policies.todg.TODG"))
    info = json.loads((folder / "run.json").read_text())
    info["files"]["config.yaml"] = store.checksum(folder / "config.yaml")
    store.write_manifest(folder, info)
    assert not command("sweep", "--config-path", "a", "seeds=3", "out=a")
    stored = todg.load("a")
    assert len(stored.runs) == 9 and stored.config["policy"][0]["_target_"] == "todg_jax.TODG"


def test_a_later_format_is_neither_read_nor_replaced(command):
    manifest = fixture("format_2") / "run.json"
    later = json.loads(manifest.read_text()) | {"format_version": store.FORMAT_VERSION + 1}
    manifest.write_text(json.dumps(later))
    with pytest.raises(ValueError, match="upgrade"):
        todg.load("a")
    assert "upgrade" in command("sweep", *SWEEP, "out=a")


def test_a_finished_sweep_of_format_1_is_left_as_it_is(command, capsys):
    before = snapshot(fixture("format_1_finished"))
    assert not command("sweep", *SWEEP, "out=a")
    text = capsys.readouterr().out
    assert "0 computed, 6 reused" in text
    runs = todg.load("a").runs[:2]
    dropped = (runs["dropped_device"] + runs["dropped_server"]) / runs["arrived"]
    assert f" {dropped.mean():.1%} " in text and "Overloaded" in text
    assert "slots was 100 and is now 90" in command("sweep", *SWEEP, "slots=90", "out=a")
    assert snapshot("a") == before


def test_an_unfinished_sweep_of_format_1_goes_on_in_its_default_folder(command, capsys):
    folder = fixture("format_1_unfinished", "results/4351738e")
    assert not command("sweep", *SWEEP)
    assert f"in {folder}: 2 computed, 4 reused" in capsys.readouterr().out
    runs, released = todg.load(folder).runs, todg.load(fixture("format_1_finished")).runs
    assert [name for name in runs if name != "buffer"] == list(released)
    pd.testing.assert_frame_equal(runs[list(released)][:4], released[:4], check_exact=True)
    pd.testing.assert_frame_equal(runs[list(released)], released, rtol=1e-4)
    (folder / "runs.csv").unlink()
    assert not command("sweep", *SWEEP)
    pd.testing.assert_frame_equal(todg.load(folder).runs, runs)


def test_runs_of_a_revised_policy_are_not_mixed_with_new_ones(command, capsys):
    manifest = fixture("format_1_finished") / "run.json"
    info = json.loads(manifest.read_text())
    manifest.write_text(
        json.dumps(info | {"complete": False, "files": dict.fromkeys(info["files"])})
    )
    assert not command("sweep", *SWEEP, "out=a")
    assert "2 computed, 4 reused" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["format_1_finished", "format_1_unfinished", "format_2"])
def test_an_extended_sweep_of_any_format_equals_a_fresh_one(command, name):
    before = snapshot(fixture(name))
    for out in "a", "b":
        assert not command("sweep", *SWEEP, "seeds=3", f"out={out}")
    pd.testing.assert_frame_equal(todg.load("a").runs, todg.load("b").runs, rtol=1e-4)
    if name == "format_1_finished":
        assert snapshot("a/earlier-4351738e") == before
