"""Making totals comparable when runs measure different numbers of slots.

A run's span is its slots less its warm-up. A total such as `energy` grows with the span, so before
totals are averaged or subtracted, each is scaled to the longest span that the sweep allows.
"""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from todg_jax.config.keys import Config, listed
from todg_jax.sweeps.columns import Columns

SPAN = "totals_span"
"""The summary's column for the slots that its totals stand for, if they had to be scaled."""
_BUILT_IN = re.compile(r"arrived|served(_local)?|dropped_(device|server)|energy|type_served(_\d+)?")


class Spans(NamedTuple):
    """The slots that a sweep's runs have measured."""

    measured: np.ndarray
    """Each run's span, as (points, seeds) or (points, 1)."""
    common: int
    """The span to which totals are scaled."""
    differ: bool

    @classmethod
    def of(cls, slots: np.ndarray, warmup: np.ndarray, runs: Mapping[str, np.ndarray]) -> "Spans":
        """The spans of points with these `slots` and this `warmup`, which is 0 for "auto"."""
        allowed = slots - warmup
        common = int(allowed.max())
        if "warmup_slots" in runs:
            return cls(slots[:, None] - runs["warmup_slots"], common, differ=True)
        return cls(allowed[:, None], common, differ=bool(allowed.min() < common))

    @classmethod
    def stored(cls, config: Config, summary: pd.DataFrame, runs: Columns) -> "Spans":
        """The spans of a stored sweep, from what every release has written."""

        def each_point(key: str) -> np.ndarray:
            # Only a swept key has a column.
            values = summary.get(key, listed(config[key]) * len(summary))
            return np.array([0 if value == "auto" else float(value) for value in values])

        return cls.of(each_point("slots"), each_point("warmup"), runs)

    def scaled(self, runs: Columns, own_totals: Iterable[str]) -> Columns:
        """The runs, with the built-in totals and the user's own scaled to the common span."""
        if not self.differ:
            return runs
        factor = self.common / self.measured
        return runs | {name: runs[name] * factor for name in totals_among(runs, own_totals)}


def totals_among(names: Iterable[str], own_totals: Iterable[str]) -> list[str]:
    """Those of some columns that hold totals."""
    own = set(own_totals)
    return [name for name in names if name in own or _BUILT_IN.fullmatch(name)]


def run_columns(runs: pd.DataFrame, points: int) -> Columns:
    """Each measure of `runs.csv` as (points, seeds)."""
    names = runs.columns[runs.columns.get_loc("seed") + 1 :]
    return {name: runs[name].to_numpy(float).reshape(points, -1) for name in names}
