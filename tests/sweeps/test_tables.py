"""Tables for a paper, from the stored sweeps of every format. Nothing here is simulated."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import todg_jax as todg
from todg_jax.plots.markup import Latex, Markdown
from todg_jax.plots.numbers import last_place, mean_and_width

HOSTILE = '[50% R&D_x] $a^2$ #{~}|\\ <"λΩ--*>'

pytestmark = pytest.mark.usefixtures("command")


def load(number):
    return todg.load(shutil.copytree(Path(__file__).parent / f"format_{number}", f"f{number}"))


def cells(markdown):
    head, _, *rows = [re.split(r"(?<!\\)\|", line)[1:-1] for line in markdown.splitlines()]
    return pd.DataFrame(rows, columns=map(str.strip, head)).map(str.strip)


def renamed(stored, name):
    stored.summary["policy"] = stored.summary["policy"].replace("greedy", name)
    return stored


@pytest.mark.parametrize("number", [1, 2, 3])
def test_cells_are_students_intervals_of_the_runs(number):
    stored = load(number)
    runs = stored.runs
    expected = {"Mean delay (slots)": runs["delay_mean"]}
    if number == 3:
        expected["Share finished in time"] = runs["success_rate"]
        expected["Energy of devices (J)"] = runs["energy"]
    else:
        expected["Utility"] = runs["utility"]
        expected["Share dropped"] = (runs["dropped_device"] + runs["dropped_server"]) / runs[
            "arrived"
        ]
    table = cells(stored.table("new/a.md"))
    assert Path("new/a.md").read_text("utf-8").count("±") >= 3 * len(stored.summary)
    for heading, values in expected.items():
        for cell, seeds in zip(table[heading], values.to_numpy().reshape(-1, 2), strict=True):
            low, high = stats.ttest_1samp(seeds, 0).confidence_interval()
            mean, width = cell.split(" ± ")
            digit = 10.0 ** -len(mean.partition(".")[2])
            truth = (high + low) / 2, (high - low) / 2
            assert (float(mean), float(width)) == pytest.approx(truth, abs=0.51 * digit)
            assert digit <= abs(truth[0]) / 10


def test_columns_and_rows_are_chosen_and_the_varying_keys_stay():
    stored = load(2)
    table = cells(stored.table("a.md", {"delay_bound": "Bound", "type_served_1": "Video"}))
    assert list(table) == ["Policy", "δ (slots)", "Bound", "Video"]
    assert table.iloc[2].tolist()[:3] == ["Greedy, shortest first", "\N{EN DASH}", "∞"]
    table = cells(stored.table("a.md", ["zeta", "type_served_1"], where={"delta": 3}))
    assert list(table) == ["Policy", "ζ (Mbit/slot)", "Served, type 1 (Mbit)"]
    assert table["Policy"].tolist() == ["TODG", "Greedy, shortest first"]


def test_a_csv_has_all_digits_and_no_formula():
    stored = renamed(load(2), "=1+1")
    stored.table("a.csv", "utility")
    table = pd.read_csv("a.csv")
    assert table["policy"].tolist() == ["todg", "todg", "'=1+1"]
    names = ["delta", "utility", "utility_ci"]
    pd.testing.assert_frame_equal(table.drop(columns="policy"), stored.summary[names])


def test_one_seed_has_no_interval_and_scaled_totals_name_their_span():
    stored = load(3)
    stored.summary[list(stored.summary.filter(like="_ci"))] = np.nan
    stored.summary["totals_span"] = 2000
    assert r"\pm" not in stored.table("a.tex")
    joules = cells(stored.table("a.md"))["Energy of devices (J per 2,000 slots)"]
    assert joules[0] == f"{stored.runs['energy'][:2].mean():.1f}"


@pytest.mark.parametrize(
    ("means", "widths", "expected"),
    [
        ([9.39281, 6.66512], [0.0141, 0.2], ["9.39 0.01", "6.67 0.20"]),
        ([118, 9], [np.nan, np.nan], ["118", "9"]),
        ([0.7, 0.00012345], [0.1, 0], ["0.700 0.100", "0.00012 0.00000"]),
        ([0.999951], [0.00003], ["0.999951 0.000030"]),
        ([-0.00004], [5.0], ["0.00 5.00"]),
        ([2.3456e-9, 0], [1.2e-11, 0], ["2.346e-09 1.2e-11", "0 0"]),
        ([4.5678e9], [2.1e7], ["4.568e+09 2.1e+07"]),
        ([100.0], [1e-9], ["100.000 0.000"]),
    ],
)
def test_digits_follow_the_intervals(means, widths, expected):
    place = last_place(np.array(means), np.array(widths))
    pairs = zip(means, widths, strict=True)
    assert [" ".join(mean_and_width(*pair, place)) for pair in pairs] == expected


def test_names_stay_text():
    assert Markdown().text("a|b *c* <i> _d_ e_f\n[g]") == r"a\|b \*c\* \<i\> \_d\_ e_f \[g\]"
    assert Latex().text(r"[5% \x_{λ}]--") == r"{[}5\% \textbackslash{}x\_\{$\lambda$\}]-{}-"
    assert Latex().numbers(["2.3e-09", "-inf"]) == r"$2.3 \times 10^{-9} \pm -\infty$"
    stored = renamed(load(2), HOSTILE)
    assert re.sub(r"\\(.)", r"\1", cells(stored.table("a.md"))["Policy"][2]) == HOSTILE


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_the_table_compiles_in_latex():
    greek = "".join(map(chr, [*range(0x391, 0x3AA), *range(0x3B1, 0x3CA)])).replace("\u03a2", "")
    stored = renamed(load(2), HOSTILE + greek)
    stored.table("a.tex", ["utility", "delay_bound", "delay_p99", "fairness"])
    Path("paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{a.tex}\end{document}"
    )
    done = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], capture_output=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"path": "a.docx"}, "must end in one of .tex, .md, .csv"),
        ({"path": "f2/summary.csv"}, "sweep's own files"),
        ({"columns": ["utilty"]}, "did you mean 'utility'"),
        ({"columns": []}, "columns is empty"),
        ({"where": {"delta": 2}}, "it has 1, 3"),
        ({"where": {"policy": "greedy", "epsilon": 5}}, "no point has all of"),
        ({"where": "delta=1"}, "must map keys"),
        ({"path": "a.csv", "columns": {"utility": "U", "served": "U"}}, "same heading"),
    ],
)
def test_a_bad_table_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        load(2).table(**{"path": "a.tex"} | options)
    assert [path.name for path in Path().iterdir()] == ["f2"]


def test_a_sweep_has_a_short_repr():
    stored = load(1)
    described = "3 points; 2 seeds; policy todg, greedy; swept over delta"
    assert repr(stored) == f"<sweep in {stored.folder}: {described}>"
