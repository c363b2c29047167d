"""Why a sweep's points drop data, which their share of the optimum does not show."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from todg_jax.fluid.bounds.sampling import mean_rates
from todg_jax.fluid.scenario import Scenario
from todg_jax.sweeps.notes import SCENARIO, numbered_points, percent_range
from todg_jax.sweeps.spans import SPAN

if TYPE_CHECKING:
    import pandas as pd

_NOTABLE = 0.05
"""A smaller share of dropped data, or of excess load, gets no remark."""


def _has_excess(scenario: Scenario, optimum: float, arrived: float) -> bool:
    """Tell whether no policy can serve all the data, of which so many Mbit arrived in a slot.

    The optimum bounds every policy's utility. So it proves an overload if it is below the utility
    of serving nearly all that arrives.
    """
    rates, _ = mean_rates(scenario)
    nearly_all = (1 - _NOTABLE) * np.asarray(rates)
    # A process may state only a bound on its mean, and a bound that is not met proves nothing.
    if arrived < nearly_all.sum():
        return False
    return bool(optimum < np.sum(scenario.utility(nearly_all)))


def _overloaded(summary: "pd.DataFrame") -> np.ndarray:
    """Mark the points whose network is overloaded."""
    marked = np.zeros(len(summary), bool)
    for _, rows in summary.groupby(summary[SCENARIO].map(id)):
        first = rows.iloc[0]
        arrived = (rows["arrived"] / rows[SPAN]).mean()
        marked[rows.index] = _has_excess(first[SCENARIO], first["optimum"], arrived)
    return marked


def about_drops(summary: "pd.DataFrame") -> Iterator[str]:
    """Yield a remark if much data is dropped, which says whether any policy could avoid that."""
    drops = summary["drop_rate"]
    unavoidable = _overloaded(summary)
    others = (drops >= _NOTABLE) & ~unavoidable
    if not (unavoidable.any() or others.any()):
        return
    sentences = []
    if unavoidable.any():
        sentences.append(
            f"Overloaded: at {numbered_points(unavoidable)}, more data arrives than the network "
            "can serve, so even the optimum drops data. The share that is dropped there is "
            f"{percent_range(drops[unavoidable])}."
        )
    if (drops[unavoidable] < _NOTABLE).any():
        sentences.append("Where little is dropped, the excess piles up in the queues.")
    if others.any():
        sentences.append(
            f"Dropped: at {numbered_points(others)}, {percent_range(drops[others])} of the data "
            "is dropped. Another policy or setting may drop less."
        )
    sentences.append(
        'The column "of optimum" compares utility, and is not the share of the data served.'
    )
    if unavoidable.any():
        sentences.append("For a lighter load, lower scenario.arrival_scale.")
    yield " ".join(sentences)
