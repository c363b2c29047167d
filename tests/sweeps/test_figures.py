import re
from pathlib import Path

import pandas as pd
import pytest

from todg_jax.fluid import reporting
from todg_jax.paper import measuring, panels, planning
from todg_jax.paper.claims import judge_claims
from todg_jax.paper.figure import Figure, varying
from todg_jax.paper.reading import read_figure
from todg_jax.plots import picture
from todg_jax.specs.keys import conf_dir


@pytest.fixture
def drawn(monkeypatch):
    """Collect the tables that would be drawn."""
    tables = []
    monkeypatch.setattr(picture, "draw", lambda table, *_, **__: tables.append(table))
    return tables


@pytest.mark.slow
@pytest.mark.optimised("optimum")
def test_quick_mode_draws_every_figure_and_gives_no_verdict(command, capsys, monkeypatch):
    kinds = []
    measure = measuring.measure

    def measure_and_note(figure, *arguments):
        kinds.append(figure.kind)
        return measure(figure, *arguments)

    monkeypatch.setattr(measuring, "measure", measure_and_note)
    monkeypatch.setattr(panels, "_DOTS_PER_INCH", 40)
    assert not command("figures", "quick=true", "out=a")
    assert "hold" not in capsys.readouterr().out
    names = [path.stem for path in (conf_dir() / "figure").glob("*.yaml")]
    page = Path("a/index.html").read_text("utf-8")
    assert kinds[-2:] == ["timing"] * 2, "timed figures are measured last"
    shown = re.findall('<figure id="(.*?)"', page)
    assert shown[8:12] == ["scale", "time_servers", "time_devices", "devices"]
    for name in names:
        assert Path(f"a/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert Path(f"a/{name}.pdf").read_bytes().startswith(b"%PDF")
        assert len(pd.read_csv(f"a/{name}.csv")) >= 2
    frontier = pd.read_csv("a/frontier.csv").query("delay_worst == 3").groupby("scenario")
    assert [rows["policy"][rows["utility"].idxmax()] for _, rows in frontier] == ["bound"] * 2
    claims = pd.read_csv("a/claims.csv")
    assert len(claims) == page.count('<td class="') == 33
    assert set(claims["holds"]) == {"not judged"}
    assert not claims["measured"].str.contains("nan").any()
    assert (
        page.count("data:image/png") == len(names)
        and "http" not in page.replace("base64", "").partition("<figure")[0]
    )
    assert "overwrite=true" in command("figures", "figure=zeta", "seeds=3", "quick=true", "out=a")

    monkeypatch.setattr(reporting, "optimum_in", lambda world, shape: 10.0)
    Path("mine.yaml").write_text(
        "title: <script>$\nsweeps: {epsilon: [5, 9], delta: 1, zeta: 0.1}\nx: epsilon\ny: utility\n"
    )
    assert not command("figures", "figure=mine.yaml", "quick=true", "out=a")
    page = Path("a/index.html").read_text("utf-8")
    assert page.count("data:image/png") == len(names) + 1 and "<script>" not in page


@pytest.mark.parametrize(("sca", "verdict"), [(8.0, "yes"), (8.95, "no"), (9.5, "no")])
def test_a_verdict_follows_the_data_and_its_intervals(sca, verdict):
    rows = [
        (name, buffer, value)
        for buffer in (30, 60)
        for name, value in [("todg", 9), ("sca", sca), ("greedy", 5)]
    ]
    table = pd.DataFrame(rows, columns=["policy", "buffer", "utility"]).assign(
        utility_ci=0.05, delay_max=9, delay_max_ci=0
    )
    claims = judge_claims({"buffer": (Figure("buffer"), table)})
    assert claims["holds"].tolist() == [verdict, "no", "no", "yes", "no"]


def test_sweeps_of_one_figure_that_differ_in_a_key_get_their_own_lines(tmp_path):
    sweeps = [f"{{buffer: [30, 60], delta: {delta}, zeta: 0.1}}" for delta in (1, 5)]
    (tmp_path / "a.yaml").write_text(f"sweeps: [{', '.join(sweeps)}]\nx: buffer\ny: utility")
    _, grids = read_figure(tmp_path / "a.yaml", {"seeds": 2, "seed": 0, "slots": 9, "quick": False})
    assert varying(grids, "todg") == ["buffer", "delta"]


def test_figures_share_programs_with_each_other_unless_one_is_timed(tmp_path, monkeypatch):
    def figure(devices, keys="y: utility"):
        sweep = f"{{epsilon: [5, 9], delta: 1, zeta: 0.1, scenario.devices: {devices}}}"
        (path := tmp_path / "a.yaml").write_text(f"sweeps: {sweep}\nx: epsilon\n{keys}")
        return read_figure(path, {"seeds": 2, "seed": 0, "slots": 9, "quick": False})

    monkeypatch.setattr(reporting, "optimum_in", lambda world, shape: shape)
    figures = [figure(15), figure(30), figure(21), figure(21, "y: microseconds\nkind: timing")]
    with planning.planned(figures) as shared:
        assert [found.result() for found in shared.optima.values()] == [(32, 20, 3, 3)] * 3
    shapes = [grid.points[0].job.program.shared_shape for _, (grid,) in figures]
    assert shapes == [(32, 20, 3, 3)] * 2 + [None] * 2


def test_a_claim_about_a_figure_must_hold_on_each_of_its_lines():
    rows = [(30, 10, 5), (30, 99, 9), (60, 10, 5), (60, 99, 4)]
    table = pd.DataFrame(rows, columns=["buffer", "deadline", "utility"])
    claims = judge_claims(
        {"deadline": (Figure("deadline"), table.assign(utility_ci=0.1, delay_worst=3))}
    )
    assert claims["holds"].tolist() == ["yes", "no"]
    assert claims["measured"][1].startswith("buffer 60:")


@pytest.mark.parametrize(
    ("sca", "verdict"),
    [
        ([("a", 20, 9.28), ("a", 60, 9.0), ("b", 20, 8.0)], "yes"),
        ([("a", 20, 9.28), ("a", 60, 9.6), ("b", 20, 8.0)], "no"),
        ([("a", 20, 8.0), ("b", 20, 9.28)], "no"),
    ],
)
def test_the_quoted_rows_share_a_scenario_and_sca_gives_its_greatest_utility(sca, verdict):
    rows = [
        ("todg", "a", 0, 9.46, 77),
        ("todg", "b", 0, 9.0, 77),
        *(("sca", *row, 223) for row in sca),
    ]
    table = pd.DataFrame(
        rows, columns=["policy", "scenario", "buffer", "paper_utility", "delay_max"]
    )
    table = table.assign(
        epsilon=1, zeta=1, utility=1, utility_ci=0, paper_utility_ci=0, delay_max_ci=0
    )
    figure = Figure("delay_max", quoted={"todg": [77.2, 9.46], "sca": [223, 9.28]})
    claims = judge_claims({"quoted": (figure, table)})
    assert claims["holds"].tolist() == ["yes", verdict]
    assert claims["measured"].str.contains("scenario a").all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("x: epsilom\ny: utility", "did you mean 'epsilon'"),
        ("x: epsilon\ny: delay_p90", "unknown column 'delay_p90'"),
        ("x: epsilon\ny: policy", "is text"),
        ("x: epsilon\ny: utility\nlines: buffer", "unknown column 'buffer'"),
        ("x: epsilon\ny: utility\nlog: zeta", "under log"),
        ("x: epsilon\ny: utility\nbest: {sca: epsilon}", "under best"),
        ("x: epsilon\ny: utility\nquoted: {todg: 3}", "[x, y]"),
        ("x: slot\ny: utility\nkind: backlog", "unknown column 'utility'"),
        ("  - {scenario: qeco, policy: local}\nx: epsilon\ny: utility", "different models"),
    ],
)
def test_a_bad_figure_is_refused_before_anything_runs(command, keys, message):
    Path("mine.yaml").write_text(f"sweeps:\n  - {{epsilon: [5, 9], delta: 1, zeta: 0.1}}\n{keys}")
    error = command("figures", "figure=mine.yaml", "out=a")
    assert "mine.yaml" in error and message in error and not Path("a").exists()


def test_a_bound_is_drawn_in_its_own_panel_and_never_below_its_value(command, monkeypatch, drawn):
    monkeypatch.setattr(reporting, "optimum_in", lambda world, shape: 10.0)
    monkeypatch.setattr(planning, "deadline_bound", lambda world, slots: slots / 100)
    network = "{base: paper, name: a}"
    Path("mine.yaml").write_text(
        f"sweeps: {{scenario: [&a {network}, {{<<: *a, name: b}}], epsilon: 5, delta: 1}}\n"
        "kind: frontier\nx: delay_worst\ny: utility\npanels: scenario\nbounds: [9, 3]"
    )
    assert not command("figures", "figure=mine.yaml", "slots=50", "seeds=2", "out=a")
    rows = drawn[0].query("policy == 'bound' and scenario == 'b'")
    assert rows["delay_worst"].tolist() == [3, 4, 9]
    assert rows["utility"].tolist() == pytest.approx([0.03, 0.09, 0.09])


def test_a_figure_of_whole_tasks_keeps_the_setting_with_most_successes(command, drawn):
    Path("mine.yaml").write_text(
        "sweeps:\n"
        "  scenario: {base: qeco, devices: 4}\n"
        "  policy: earliest_finish\n"
        "  axes: {scenario.arrival_scale: [1, 2], policy.caution: [100, 1]}\n"
        "best: {earliest_finish: policy.caution}\nx: scenario.arrival_scale\ny: success_rate"
    )
    assert not command("figures", "figure=mine.yaml", "quick=true", "out=a")
    assert len(drawn) == 1
    assert pd.read_csv("a/mine.csv")["policy.caution"].tolist() == [1, 1]
