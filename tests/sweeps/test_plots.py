import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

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
