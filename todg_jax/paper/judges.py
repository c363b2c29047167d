"""Ways to judge a claim from a figure's table.

One value counts as above another when their 95% intervals, combined, do not reach across. Where
the paper states a claim for a whole figure, it must hold on every line or panel of it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from todg_jax.paper.measuring import Figure
from todg_jax.plots.selection import show

Verdict = tuple[str, bool]
Judge = Callable[[pd.DataFrame, Figure], Verdict]


class _Value(NamedTuple):
    mean: float
    ci: float

    def __str__(self) -> str:
        digits = 2 if abs(self.mean) < 30 else 1
        return f"{self.mean:.{digits}f} ± {self.ci:.{digits}f}"

    def __sub__(self, other: "_Value") -> "_Value":
        return _Value(self.mean - other.mean, float(np.hypot(self.ci, other.ci)))

    def above(self, other: "_Value") -> bool:
        return (self - other).mean > (self - other).ci


def _curve(
    table: pd.DataFrame, figure: Figure, measure: str = "utility", **where: object
) -> dict[float, _Value]:
    """A measure at each x, rising, among the rows that match."""
    for key, value in where.items():
        table = table[table[key] == value]
    rows = table.sort_values(figure["x"])[[figure["x"], measure, f"{measure}_ci"]].to_numpy(float)
    return {x: _Value(mean, ci) for x, mean, ci in rows}


def _at(curve: dict[float, _Value], *places: float) -> str:
    return ", ".join(f"{curve[x]} at {x:g}" for x in places)


def each(key: str, judge: Judge) -> Judge:
    """A claim at every value of a key. It quotes the first at which it fails, or else the first."""

    def at_each(table: pd.DataFrame, figure: Figure) -> Verdict:
        verdicts = {show(value): judge(rows, figure) for value, rows in table.groupby(key)}
        failed = [value for value, (_, holds) in verdicts.items() if not holds]
        value, name = (failed or list(verdicts))[0], key.rpartition(".")[2]
        others = f"; also fails at {name} {', '.join(failed[1:])}" * (len(failed) > 1)
        return f"{name} {value}: {verdicts[value][0]}{others}", not failed

    return at_each


def trend(rising: bool, measure: str = "utility", **where: object) -> Judge:
    """The last value is above, or below, the first."""

    def judge(table: pd.DataFrame, figure: Figure) -> Verdict:
        curve = _curve(table, figure, measure, **where)
        low, high = sorted((min(curve), max(curve)), reverse=not rising)
        return _at(curve, min(curve), max(curve)), curve[high].above(curve[low])

    return judge


def saturates(**where: object) -> Judge:
    """Utility rises, and more steeply in the first half of the points than in the second."""

    def judge(table: pd.DataFrame, figure: Figure) -> Verdict:
        curve = _curve(table, figure, "utility", **where)
        a, b, c = min(curve), list(curve)[len(curve) // 2], max(curve)
        early, late = (curve[b] - curve[a]).mean * (c - b), (curve[c] - curve[b]).mean * (b - a)
        return _at(curve, a, b, c), curve[b].above(curve[a]) and early > late

    return judge


def linear_delay(table: pd.DataFrame, figure: Figure) -> Verdict:
    from scipy.stats import linregress

    curve = _curve(table, figure, "delay_max")
    fit = linregress(list(curve), [value.mean for value in curve.values()])
    text = f"{_Value(fit.slope, 2 * fit.stderr)} slots for each unit, R² {fit.rvalue**2:.3f}"
    return text, fit.rvalue**2 > 0.95


def period_hurts_small_epsilon(table: pd.DataFrame, figure: Figure) -> Verdict:
    curves = {epsilon: _curve(table, figure, epsilon=epsilon) for epsilon in (10, 50)}
    loss = {float(epsilon): curve[1] - curve[15] for epsilon, curve in curves.items()}
    return f"from delta 1 to 15 it loses {_at(loss, 10, 50)}", loss[10].above(loss[50])


def changes_little(measure: str, share: float) -> Judge:
    """From delta 1 to the paper's example of 15."""

    def judge(table: pd.DataFrame, figure: Figure) -> Verdict:
        curve = _curve(table, figure, measure)
        return _at(curve, 1, 15), abs(curve[15].mean / curve[1].mean - 1) < share

    return judge


def _nearest(rows: pd.DataFrame, figure: Figure, policy: str) -> pd.Series:
    """The setting nearest to a quoted point. A `miss` of 1 is 1% of utility or 10% of delay.

    The paper quotes SCA's greatest utility over its buffers, so only that of each epsilon counts.
    """
    (delay, utility), rows = figure["quoted"][policy], rows[rows["policy"] == policy]
    if policy == "sca":
        rows = rows.loc[rows.groupby("epsilon")["paper_utility"].idxmax()]
    misses = (
        abs(rows["paper_utility"] / utility - 1) / 0.01,
        abs(rows["delay_max"] / delay - 1) / 0.1,
    )
    rows = rows.assign(miss=np.maximum(*misses))
    return rows.loc[rows["miss"].idxmin()]


def quoted(policy: str, *fitted: str) -> Judge:
    """Both points are from one setting. That is the scenario that fits most of them, and then
    the one that fits TODG's better."""

    def judge(table: pd.DataFrame, figure: Figure) -> Verdict:
        fits = [
            {name: _nearest(rows, figure, name) for name in ("todg", "sca")}
            for _, rows in table.groupby("scenario")
        ]
        best = min(
            fits,
            key=lambda fit: (sum(row["miss"] > 1 for row in fit.values()), fit["todg"]["miss"]),
        )[policy]
        names = {"paper_utility": "paper_utility", "delay_max": "delay", "utility": "utility"}
        found = ", ".join(
            f"{names[name]} {_Value(best[name], best[f'{name}_ci'])}" for name in names
        )
        setting = ", ".join(f"{key} {show(best[key])}" for key in ("scenario", *fitted))
        return f"{found}; fitted {setting}", best["miss"] <= 1

    return judge


def within_buffers(table: pd.DataFrame, figure: Figure) -> Verdict:
    fullest = (table[["device_backlog", "server_backlog"]].max(axis=1) / table["buffer"]).max()
    return f"the fullest queue reached {fullest:.0%} of its buffer", fullest <= 1


def within_deadlines(table: pd.DataFrame, figure: Figure) -> Verdict:
    latest = (table["delay_worst"] / table["deadline"]).max()
    return f"the worst delay reached {latest:.0%} of its deadline", latest <= 1


def never_rises(table: pd.DataFrame, figure: Figure) -> Verdict:
    curve = _curve(table, figure)
    first, peak = min(curve), max(curve, key=lambda x: curve[x].mean)
    return _at(curve, first, peak, max(curve)), not curve[peak].above(curve[first])


def _lead(
    table: pd.DataFrame, figure: Figure, measure: str = "utility", sign: int = 1
) -> dict[float, _Value]:
    """At each x, how far TODG is ahead of the better of the paper's two baselines."""
    ours, *rivals = (
        _curve(table, figure, measure, policy=name) for name in ("todg", "sca", "greedy")
    )
    return {
        x: min((ours[x] - rival[x] if sign > 0 else rival[x] - ours[x]) for rival in rivals)
        for x in ours
    }


def leads(measure: str = "utility", sign: int = 1) -> Judge:
    def judge(table: pd.DataFrame, figure: Figure) -> Verdict:
        lead = _lead(table, figure, measure, sign)
        least, most = min(lead, key=lambda x: lead[x]), max(lead, key=lambda x: lead[x])
        return f"its lead runs from {lead[least]} at {least:g} to {_at(lead, most)}", lead[
            least
        ].mean > lead[least].ci

    return judge


def lead_is_greater(at_end: bool) -> Judge:
    def judge(table: pd.DataFrame, figure: Figure) -> Verdict:
        lead = _lead(table, figure)
        small, great = sorted((min(lead), max(lead)), reverse=not at_end)
        holds = lead[great].above(lead[small]) and lead[great].mean > lead[great].ci
        return f"its lead is {_at(lead, min(lead), max(lead))}", holds

    return judge


def falls_from_peak(table: pd.DataFrame, figure: Figure) -> Verdict:
    curve = _curve(table, figure, policy="greedy")
    peak = max(curve, key=lambda x: curve[x].mean)
    return _at(curve, peak, max(curve)), curve[peak].above(curve[max(curve)])


def stalls(table: pd.DataFrame, figure: Figure) -> Verdict:
    curve = _curve(table, figure)
    a, b = list(curve)[-2:]
    return _at(curve, a, b), curve[b].mean < 1.02 * curve[a].mean


def baselines(judge: Judge) -> Judge:
    """A claim about both of the paper's baselines."""
    return lambda table, figure: each("policy", judge)(
        table[table["policy"].isin(["sca", "greedy"])], figure
    )


def period_saves_time(table: pd.DataFrame, figure: Figure) -> Verdict:
    often, seldom = (_curve(table, figure, "microseconds", delta=delta) for delta in (1, 15))
    most = max(often)
    text = f"microseconds per slot at {most:g}: {often[most]} at delta 1, {seldom[most]} at 15"
    return text, often[most].above(seldom[most])


def far_below_bound(table: pd.DataFrame, figure: Figure) -> Verdict:
    real, bound = (_curve(table, figure, "gap", which=name) for name in ("measured", "Theorem 2"))
    x = max(real, key=lambda x: real[x].mean / bound[x].mean)
    return f"closest at epsilon {x:g}: {real[x]} against {bound[x].mean:.0f}", real[x].mean < bound[
        x
    ].mean / 10


def at_most_cubic(table: pd.DataFrame, figure: Figure) -> Verdict:
    curve = _curve(table, figure, "microseconds", delta=1)
    a, b = list(curve)[-2:]
    return f"microseconds per slot: {_at(curve, a, b)}", curve[b].mean / curve[a].mean <= (
        b / a
    ) ** 3
