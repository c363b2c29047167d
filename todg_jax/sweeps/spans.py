"""Making totals comparable when runs measure different numbers of slots.

A run's span is its slots less its warm-up. A total such as `energy` grows with the span, so before
totals are averaged or subtracted, each is scaled to the longest span that the sweep allows.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from todg_jax.config.keys import Config, listed
from todg_jax.core.catalogue import Catalogue
from todg_jax.core.reporting import Columns

if TYPE_CHECKING:
    import pandas as pd

SPAN = "totals_span"
"""The summary's column for the slots that its totals stand for, if they had to be scaled."""


class Spans(NamedTuple):
    """The slots that a sweep's runs have measured."""

    measured: np.ndarray
    """Each run's span, as (points, seeds) or (points, 1)."""
    common: int
    """The span to which totals are scaled."""
    differ: bool

    @classmethod
    def of(cls, slots: np.ndarray, warmup: np.ndarray, runs: Mapping[str, np.ndarray]) -> "Spans":
        """Return the spans of points with these `slots` and `warmup`, which is 0 for "auto"."""
        allowed = slots - warmup
        common = int(allowed.max())
        if "warmup_slots" in runs:
            return cls(slots[:, None] - runs["warmup_slots"], common, differ=True)
        return cls(allowed[:, None], common, differ=bool(allowed.min() < common))

    @classmethod
    def stored(cls, config: Config, summary: "pd.DataFrame", runs: Columns) -> "Spans":
        """Return the spans of a stored sweep, from what every release has written."""

        def each_point(key: str) -> np.ndarray:
            # Only a swept key has a column.
            values = summary.get(key, listed(config[key]) * len(summary))
            return np.array([0 if value == "auto" else float(value) for value in values])

        return cls.of(each_point("slots"), each_point("warmup"), runs)

    def scaled(self, runs: Columns, catalogue: Catalogue) -> Columns:
        """Return the runs with their totals scaled to the common span."""
        if not self.differ:
            return runs
        factor = self.common / self.measured
        return runs | {name: runs[name] * factor for name in runs if catalogue.is_total(name)}


def run_columns(runs: "pd.DataFrame", points: int) -> Columns:
    """Return each measure of `runs.csv` as (points, seeds)."""
    names = runs.columns[runs.columns.get_loc("seed") + 1 :]
    return {name: runs[name].to_numpy(float).reshape(points, -1) for name in names}
