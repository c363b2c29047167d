import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import todg_jax as todg
from todg_jax import sweep
from todg_jax.plots import picture
from todg_jax.plots.chart import frontier
from todg_jax.sweeps import store, sweeping
from todg_jax.sweeps.pictures import overview

NET = {"base": "paper", "devices": 9, "channels": 4, "servers": 2}
FLUID = store.stored_catalogue({})
ONE = {"epsilon": 5, "delta": 1, "zeta": 0.1}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    keys = {"epsilon": [2, 5, 9], "delta": [1, 3], "zeta": [0.1, 0.5], "seeds": 3, "slots": 100}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweeping, "draw_overview", lambda summary, axes, key, path, _: path.touch())
        out = tmp_path_factory.mktemp("stored")
        return sweep(scenario=NET, policy=["todg", "greedy"], **keys, out=out)


def heights(panels):
    values = np.concatenate([line.get_ydata() for panel in panels for line in panel.lines])
    return set(values[np.isfinite(values.astype(float))])


def overview_of(summary, axes, key, monkeypatch):
    figures = []
    monkeypatch.setattr(
        overview, "draw", lambda t, c, *_, dpi: figures.append(picture.draw(t, c, []))
    )
    overview.draw_overview(summary, axes, key, None, FLUID)
    return figures[0]


@pytest.mark.parametrize("key", ["policy", "epsilon", "zeta"])
def test_a_sweeps_plots_show_every_point(stored, monkeypatch, key):
    figure = overview_of(stored.summary, stored.info["axes"], key, monkeypatch)
    panels = [panel for panel in figure.axes if panel.get_ylabel() == "Utility"]
    assert heights(panels) >= set(stored.summary["utility"])


def test_keys_beyond_the_panels_still_get_their_lines(monkeypatch):
    keys = {"epsilon": range(3), "delta": range(20), "zeta": range(9), "buffer": range(9)}
    table = pd.MultiIndex.from_product(keys.values(), names=list(keys)).to_frame(index=False)
    table = table.assign(
        policy="a", utility=table.index + 0.5, optimum=1e4, delay_mean=3, delay_max=4
    )
    figure = overview_of(table, {"a": list(keys)}, "epsilon", monkeypatch)
    assert heights(figure.axes) >= set(table["utility"])
    assert "A line for each setting of ζ, buffer" in figure.get_suptitle()


def test_colour_and_line_style_each_follow_one_key(stored, tmp_path):
    where = {"policy": "todg", "zeta": 0.1}
    figure = stored.draw(
        tmp_path / "a.pdf", x="delta", y="drop_rate", where=where | {"zeta": [0.1, 0.5]}
    )
    (panel,) = figure.axes
    rows = stored.summary.set_index("drop_rate")
    looks = [
        (
            *rows.loc[line.get_ydata()[0], ["epsilon", "zeta"]],
            line.get_color(),
            line.get_linestyle(),
        )
        for line in panel.lines
    ]
    assert len(looks) == 6
    assert len({(e, color) for e, _, color, _ in looks}) == len({look[2] for look in looks}) == 3
    assert len({(z, style) for _, z, _, style in looks}) == len({look[3] for look in looks}) == 2
    assert panel.get_xlabel() == "Matching period, δ (slots)"
    pdf = (tmp_path / "a.pdf").read_bytes()
    assert b"/Type3" not in pdf and b"/FontFile2" in pdf
    assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf), "3.5 inches"


def test_the_cdf_meets_the_percentiles(stored, tmp_path):
    where = ONE | {"policy": "todg"}
    (line,) = stored.draw(tmp_path / "a.svg", "cdf", where=where).axes[0].lines
    delay, share = (values[:-1] for values in line.get_data())
    point = stored.summary.query("epsilon == 5 and delta == 1 and zeta == 0.1").iloc[0]
    assert (share[0], share[-1], delay[-1]) == (0, pytest.approx(1), point["delay_worst"])
    assert np.diff(share) @ delay[1:] == pytest.approx(point["delay_mean"], 1e-3)
    assert abs(delay[np.argmax(share >= 0.5)] - point["delay_p50"]) <= 1
    assert b"<svg" in (tmp_path / "a.svg").read_bytes()
    assert len(stored.draw(tmp_path / "b.svg", "cdf", where=where, color="type").axes[0].lines) == 3


def test_queues_are_those_of_the_stored_run(stored, tmp_path):
    devices, servers = stored.draw(tmp_path / "a.svg", "queues", where={"policy": "greedy"}).axes
    longest = devices.lines[0].get_ydata()[:-1]
    assert len(longest) == 100 and longest[0] == 0 and longest.max() == 60
    assert servers.get_ylabel() == "Longest VM queue (Mbit)"
    changed = type(stored)(stored.runs, stored.summary, stored.config | {"slots": 99}, stored.info)
    with pytest.raises(ValueError, match="has changed"):
        changed.draw(tmp_path / "b.svg", "queues", where=ONE)


def test_the_command_draws_measures_by_type(stored, command):
    where = [f"where.{key}={value}" for key, value in ONE.items()]
    assert not command(
        "draw", f"sweep={stored.folder}", "x=type", "y=drop_rate", *where, "out=f/a.png"
    )
    assert Path("f/a.png").read_bytes().startswith(b"\x89PNG")
    assert "add out=" in command("draw", f"sweep={stored.folder}")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"path": "a.docx"}, "must end in"),
        ({"x": "epsilom"}, "did you mean 'epsilon'"),
        ({"x": "delta", "y": "policy"}, "no numbers"),
        ({"where": {"delta": 2}}, "it has 1, 3"),
        ({"kind": "curves"}, "need x"),
        ({"color": "utility"}, "unknown key"),
        ({"width": 88}, "inches"),
        ({"labels": {"utilty": "U"}}, "unknown label .utilty.; did you mean"),
        ({"ax": "left"}, "ax must be"),
        ({"where": {"policy": []}}, "no point has all"),
    ],
)
def test_a_bad_picture_is_refused(stored, command, options, message):
    with pytest.raises(ValueError, match=message):
        stored.draw(**{"path": "a.pdf"} | options)
    assert not list(Path().iterdir())


def test_the_frontier_keeps_only_unbeaten_settings():
    rows = pd.DataFrame({"delay_worst": [np.nan, 5, 5, 8, 9], "utility": [0, 1, 2, 1.5, 3]})
    assert frontier(rows, "delay_worst", "utility", FLUID)["utility"].tolist() == [2, 3]
    rows = rows.rename(columns={"utility": "drop_rate"})
    assert frontier(rows, "delay_worst", "drop_rate", FLUID)["drop_rate"].tolist() == [1]


def curves(panel):
    """The points of each line. Lines of one look are stored as one, with gaps."""
    parts = []
    for line in panel.lines:
        if line.get_marker() != "None" and len(line.get_xdata()):
            points = line.get_xydata()
            parts += np.split(points, np.flatnonzero(np.isnan(points[:, 0])) + 1)[:-1]
    return sorted(part[:-1].tolist() for part in parts)


def test_two_measures_give_one_panel_with_a_line_along_each_policys_longest_key(stored, command):
    (panel,) = stored.draw(x="delay_mean", y="utility").axes
    settings = stored.summary.sort_values("epsilon").groupby(["delta", "zeta"], dropna=False)
    expected = [rows[["delay_mean", "utility"]].to_numpy().tolist() for _, rows in settings]
    assert curves(panel) == sorted(expected) and sorted(map(len, expected)) == [1, 3, 3, 3, 3]
    assert "joins the values of ε" in panel.figure.get_suptitle()
    assert panel.figure._repr_png_().startswith(b"\x89PNG") and not list(Path().iterdir())


def test_pictures_go_into_a_users_axes_with_the_users_words(stored):
    figure = Figure()
    panel, other = figure.subplots(2)
    panel.plot([1, 2], [1, 2], label="mine")
    words = {"todg": "Ours $", "delay_mean": "Wait", "epsilon": "V"}
    for policy in "todg", "greedy":
        where = {"policy": policy, "delta": 1, "zeta": 0.1}
        assert stored.draw(x="delay_mean", where=where, labels=words, ax=panel) is figure
    legend = panel.get_legend()
    texts = [text.get_text() for text in legend.get_texts()]
    assert texts == ["mine", "Ours $", "optimum", "Greedy, shortest first"]
    assert len({line.get_color() for line in legend.get_lines()}) == 4
    assert (panel.get_xlabel(), panel.get_title()) == ("Wait", "Each line joins the values of V")
    assert not other.lines
    with pytest.raises(ValueError, match="has 2 panels"):
        stored.draw(x="epsilon", y=["utility", "served"], where={"zeta": 0.1}, ax=other)


def test_policy_objects_of_one_class_make_one_curve(command, no_plots):
    objects = [todg.TODG(epsilon) for epsilon in (9, 2, 5)]
    stored = sweep(scenario=NET, policy=objects, slots=100, seeds=1)
    assert stored.summary["policy"].tolist() == ["TODG_1", "TODG_2", "TODG_3"]
    for x in "epsilon", "delay_mean":
        expected = stored.summary.loc[[1, 2, 0], [x, "utility"]].to_numpy().tolist()
        assert curves(stored.draw(x=x).axes[0]) == [expected]


def test_a_mapping_names_policies_and_a_list_in_it_is_one_curve(stored, command, no_plots, capsys):
    named = {"Proposed": [todg.TODG(2), todg.TODG(9)]}
    keys = {"scenario": NET, "slots": 100, "seeds": 3}
    first = sweep(policy={"Old name": named["Proposed"]}, **keys, out="a")
    assert first.info["axes"] == {"Old name": ["epsilon"]}
    named["=Base"] = {"_target_": todg.TODG, "epsilon": 5, "delta": 1, "zeta": 0.1}
    both = sweep(policy=named, **keys, out="a")
    assert "3 computed, 6 reused" in capsys.readouterr().err
    assert both.summary["policy"].tolist() == ["Proposed", "Proposed", "=Base"]
    utility = stored.summary.query("delta == 1 and zeta == 0.1").set_index("epsilon")["utility"]
    np.testing.assert_allclose(both.summary["utility"], utility[[2, 9, 5]], 1e-6)
    assert both.compare()["against"].tolist() == ["Proposed, epsilon 9"]
    assert not command("sweep", "--config-path", "a", "out=a")
    assert "0 computed, 9 reused" in capsys.readouterr().out


def test_curves_with_values_of_their_own_are_paired_with_the_baselines_best(command, no_plots):
    named = {"A": [todg.TODG(2), todg.TODG(9)], "B": [todg.TODG(3), todg.TODG(5)]}
    stored = sweep(scenario=NET, policy=named, slots=100, seeds=1)
    assert stored.compare()["against"].tolist() == ["A, epsilon 9"] * 2
