"""Ways to judge a claim from a figure's table.

A judge returns what was measured, in words, and whether the claim holds. One value counts as above
another when their 95% intervals, combined, do not reach across. Where the paper states a claim for
a whole figure, it must hold on every line or panel of it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from todg_jax.paper.figure import Figure
from todg_jax.plots.selection import show

_BASELINES = ("sca", "greedy")
_LONG_PERIOD = 15
"""The paper's example of a long period between matchings."""

# The paper's claims have no thresholds, so these are ours. Each claim's wording states its own.
_LINEAR_FIT = 0.95
_STEADY_WITHIN = 0.2
_STALLED_GAIN = 1.02
_FAR_BELOW = 10
_UTILITY_WITHIN = 0.01
_DELAY_WITHIN = 0.1


class Value(NamedTuple):
    """A mean, and the half-width of its interval."""

    mean: float
    ci: float

    def __str__(self) -> str:
        # Utilities are below 30 and differ in the second decimal. Most delays are above.
        digits = 2 if abs(self.mean) < 30 else 1
        return f"{self.mean:.{digits}f} ± {self.ci:.{digits}f}"

    def __sub__(self, other: "Value") -> "Value":
        return Value(self.mean - other.mean, float(np.hypot(self.ci, other.ci)))

    def above(self, other: "Value") -> bool:
        """Tell whether this is above another by more than their intervals."""
        difference = self - other
        return difference.mean > difference.ci


_ZERO = Value(0, 0)
Curve = dict[float, Value]


class Data(NamedTuple):
    """A figure, and some rows of its table."""

    figure: Figure
    table: pd.DataFrame

    def where(self, key: str, *values: object) -> "Data":
        """Keep the rows in which a key has one of these values."""
        return Data(self.figure, self.table[self.table[key].isin(values)])

    def curve(self, measure: str = "utility") -> Curve:
        """Return a measure at each x, in the order of x."""
        rows = self.table.sort_values(self.figure.x)[[self.figure.x, measure, f"{measure}_ci"]]
        return {x: Value(mean, ci) for x, mean, ci in rows.to_numpy(float)}


Verdict = tuple[str, bool]
Judge = Callable[[Data], Verdict]


def _at(curve: Curve, *places: float) -> str:
    return ", ".join(f"{curve[x]} at {x:g}" for x in places)


def _ends(curve: Curve) -> str:
    return _at(curve, min(curve), max(curve))


def each(key: str, judge: Judge) -> Judge:
    """Judge at every value of a key, and quote the first failure, or else the first value."""

    def at_each(data: Data) -> Verdict:
        groups = data.table.groupby(key)
        verdicts = {show(value): judge(Data(data.figure, rows)) for value, rows in groups}
        failed = [value for value, (_, holds) in verdicts.items() if not holds]
        first = (failed or list(verdicts))[0]
        name = key.rpartition(".")[2]
        text = f"{name} {first}: {verdicts[first][0]}"
        if len(failed) > 1:
            text += f"; also fails at {name} {', '.join(failed[1:])}"
        return text, not failed

    return at_each


def only(policy: str, judge: Judge) -> Judge:
    """Judge one policy."""
    return lambda data: judge(data.where("policy", policy))


def baselines(judge: Judge) -> Judge:
    """Judge each of the paper's two baselines."""
    return lambda data: each("policy", judge)(data.where("policy", *_BASELINES))


def rises(data: Data, measure: str = "utility") -> Verdict:
    """Judge whether the last value is above the first."""
    curve = data.curve(measure)
    return _ends(curve), curve[max(curve)].above(curve[min(curve)])


def falls(data: Data, measure: str = "utility") -> Verdict:
    """Judge whether the last value is below the first."""
    curve = data.curve(measure)
    return _ends(curve), curve[min(curve)].above(curve[max(curve)])


def never_rises(data: Data) -> Verdict:
    """Judge whether utility is nowhere above its first value."""
    curve = data.curve()
    peak = max(curve, key=lambda x: curve[x].mean)
    return _at(curve, min(curve), peak, max(curve)), not curve[peak].above(curve[min(curve)])


def falls_from_peak(data: Data) -> Verdict:
    """Judge whether utility ends below its greatest value."""
    curve = data.curve()
    peak = max(curve, key=lambda x: curve[x].mean)
    return _at(curve, peak, max(curve)), curve[peak].above(curve[max(curve)])


def saturates(data: Data) -> Verdict:
    """Judge whether utility rises, and more steeply over the first half of the points."""
    curve = data.curve()
    first = min(curve)
    middle = list(curve)[len(curve) // 2]
    last = max(curve)
    # The slopes are compared without a division, because with two points the middle is the last.
    early = (curve[middle] - curve[first]).mean * (last - middle)
    late = (curve[last] - curve[middle]).mean * (middle - first)
    return _at(curve, first, middle, last), curve[middle].above(curve[first]) and early > late


def stalls(data: Data) -> Verdict:
    """Judge whether the last step gains little utility."""
    curve = data.curve()
    before, last = list(curve)[-2:]
    return _at(curve, before, last), curve[last].mean < _STALLED_GAIN * curve[before].mean


def steady(data: Data, measure: str = "utility") -> Verdict:
    """Judge whether a long period changes a measure little."""
    curve = data.curve(measure)
    change = curve[_LONG_PERIOD].mean / curve[1].mean - 1
    return _at(curve, 1, _LONG_PERIOD), abs(change) < _STEADY_WITHIN


def linear_delay(data: Data) -> Verdict:
    """Judge whether the largest delay lies on a straight line."""
    from scipy.stats import linregress

    curve = data.curve("delay_max")
    fit = linregress(list(curve), [value.mean for value in curve.values()])
    # Two standard errors are about a 95% interval.
    text = f"{Value(fit.slope, 2 * fit.stderr)} slots for each unit, R² {fit.rvalue**2:.3f}"
    return text, fit.rvalue**2 > _LINEAR_FIT


def period_hurts_small_epsilon(data: Data) -> Verdict:
    """Judge whether a long period costs more at the figure's least epsilon than at its greatest."""
    curves = {epsilon: data.where("epsilon", epsilon).curve() for epsilon in (10.0, 50.0)}
    loss = {epsilon: curve[1] - curve[_LONG_PERIOD] for epsilon, curve in curves.items()}
    return f"from delta 1 to {_LONG_PERIOD} it loses {_ends(loss)}", loss[10].above(loss[50])


def _nearest(data: Data, policy: str) -> pd.Series:
    """Find the setting nearest to a quoted point. Its `miss` is at most 1 if it is near enough."""
    delay, utility = data.figure.quoted[policy]
    rows = data.where("policy", policy).table
    if policy == "sca":
        # The paper quotes SCA's greatest utility over its buffers.
        rows = rows.loc[rows.groupby("epsilon")["paper_utility"].idxmax()]
    utility_miss = abs(rows["paper_utility"] / utility - 1) / _UTILITY_WITHIN
    delay_miss = abs(rows["delay_max"] / delay - 1) / _DELAY_WITHIN
    rows = rows.assign(miss=np.maximum(utility_miss, delay_miss))
    return rows.loc[rows["miss"].idxmin()]


def quoted(data: Data, policy: str, fitted: str) -> Verdict:
    """Judge whether some epsilon, with some value of the key `fitted`, gives a quoted point."""
    fits = [
        {name: _nearest(Data(data.figure, rows), name) for name in ("todg", "sca")}
        for _, rows in data.table.groupby("scenario")
    ]

    # The paper's two points are from one scenario. We take that which fits most of them, and then
    # that which fits TODG's better.
    def misfit(fit: dict[str, pd.Series]) -> tuple[int, float]:
        return sum(row["miss"] > 1 for row in fit.values()), fit["todg"]["miss"]

    best = min(fits, key=misfit)[policy]
    words = {"paper_utility": "paper_utility", "delay_max": "delay", "utility": "utility"}
    values = ", ".join(f"{words[name]} {Value(best[name], best[f'{name}_ci'])}" for name in words)
    setting = ", ".join(f"{key} {show(best[key])}" for key in ("scenario", "epsilon", fitted))
    return f"{values}; fitted {setting}", best["miss"] <= 1


def within_buffers(data: Data) -> Verdict:
    """Judge whether no queue ever exceeds its buffer."""
    longest = data.table[["device_backlog", "server_backlog"]].max(axis=1)
    fullest = (longest / data.table["buffer"]).max()
    return f"the fullest queue reached {fullest:.0%} of its buffer", fullest <= 1


def within_deadlines(data: Data) -> Verdict:
    """Judge whether no delay exceeds its deadline."""
    latest = (data.table["delay_worst"] / data.table["deadline"]).max()
    return f"the worst delay reached {latest:.0%} of its deadline", latest <= 1


def _lead(data: Data, measure: str = "utility", sign: int = 1) -> Curve:
    """Return TODG's lead over the better baseline at each x. With a sign of -1, less is better."""
    ours = data.where("policy", "todg").curve(measure)
    rivals = [data.where("policy", name).curve(measure) for name in _BASELINES]
    if sign < 0:
        return {x: min(rival[x] - ours[x] for rival in rivals) for x in ours}
    return {x: min(ours[x] - rival[x] for rival in rivals) for x in ours}


def leads(data: Data, measure: str = "utility", sign: int = 1) -> Verdict:
    """Judge whether TODG is ahead of both baselines at every x."""
    lead = _lead(data, measure, sign)
    least = min(lead, key=lambda x: lead[x])
    most = max(lead, key=lambda x: lead[x])
    return f"its lead runs from {_at(lead, least)} to {_at(lead, most)}", lead[least].above(_ZERO)


def lead_is_greater(data: Data, at_end: bool = True) -> Verdict:
    """Judge whether TODG leads at the last x by more than at the first, or the other way round."""
    lead = _lead(data)
    small, great = sorted((min(lead), max(lead)), reverse=not at_end)
    return f"its lead is {_ends(lead)}", lead[great].above(lead[small]) and lead[great].above(_ZERO)


def period_saves_time(data: Data) -> Verdict:
    """Judge whether a long period is faster in the largest network."""
    often = data.where("delta", 1).curve("microseconds")
    seldom = data.where("delta", _LONG_PERIOD).curve("microseconds")
    x = max(often)
    text = f"microseconds per slot at {x:g}: {often[x]} at delta 1, {seldom[x]} at {_LONG_PERIOD}"
    return text, often[x].above(seldom[x])


def at_most_cubic(data: Data) -> Verdict:
    """Judge whether the running time grows at most as the cube of x, in the last step."""
    curve = data.where("delta", 1).curve("microseconds")
    before, last = list(curve)[-2:]
    growth = curve[last].mean / curve[before].mean
    return f"microseconds per slot: {_at(curve, before, last)}", growth <= (last / before) ** 3


def below_bound(data: Data) -> Verdict:
    """Judge whether the real gap is far below Theorem 2's, where it comes closest."""
    real = data.where("which", "measured").curve("gap")
    bound = data.where("which", "Theorem 2").curve("gap")
    x = max(real, key=lambda x: real[x].mean / bound[x].mean)
    text = f"closest at epsilon {x:g}: {real[x]} against {bound[x].mean:.0f}"
    return text, real[x].mean < bound[x].mean / _FAR_BELOW
