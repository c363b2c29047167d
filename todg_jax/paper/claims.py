"""The claims of the paper's evaluation, each judged from one figure's table."""

from collections.abc import Mapping
from functools import partial

import pandas as pd

from todg_jax.paper import judges
from todg_jax.paper.figure import Figure
from todg_jax.paper.judges import baselines, each, falls, only, rises, saturates, stalls

_DELAY_RISES = partial(rises, measure="delay_max")
_DELAY_FALLS = partial(falls, measure="delay_max")
_LEADS_IN_DELAY = partial(judges.leads, measure="delay_max", sign=-1)
_LEAD_SHRINKS = partial(judges.lead_is_greater, at_end=False)
_TYPES = "scenario.types"

_CLAIMS: dict[str, dict[str, judges.Judge]] = {
    "epsilon": {
        "Utility rises with epsilon, steeply at first": each("delta", saturates),
        "The largest delay grows linearly with epsilon (R² above 0.95)": each(
            "delta", judges.linear_delay
        ),
    },
    "delta": {
        "A longer period lowers `utility`": each("epsilon", falls),
        "A longer period lowers `paper_utility`": each(
            "epsilon", partial(falls, measure="paper_utility")
        ),
        "A long period costs most at small epsilon": judges.period_hurts_small_epsilon,
        "Utility falls only slowly as delta grows (within 20%)": each("epsilon", judges.steady),
        "The largest delay stays stable as delta grows (within 20%)": each(
            "epsilon", partial(judges.steady, measure="delay_max")
        ),
    },
    "quoted": {
        "TODG at delta 15 has utility 9.46 and largest delay 77.2 (within 1% and 10%)": partial(
            judges.quoted, policy="todg", fitted="zeta"
        ),
        "In that scenario, SCA's greatest utility over its buffers is 9.28, with largest delay "
        "223 (within 1% and 10%)": partial(judges.quoted, policy="sca", fitted="buffer"),
    },
    "backlog": {"Backlogs stay within the buffers": judges.within_buffers},
    "deadline": {
        "No data misses its deadline": judges.within_deadlines,
        "A tighter deadline lowers utility": each("buffer", rises),
    },
    "zeta": {
        "A larger zeta lowers the delay": each("epsilon", _DELAY_FALLS),
        "The largest zeta has less utility than the smallest": each("epsilon", falls),
        "A larger zeta never raises utility": each("epsilon", judges.never_rises),
    },
    "buffer": {
        "TODG has more utility than SCA and Greedy at every buffer": judges.leads,
        "TODG has a shorter largest delay than both at every buffer": _LEADS_IN_DELAY,
        "Larger buffers raise TODG's utility": only("todg", rises),
        "With large buffers the baselines gain no more (under 2%)": baselines(stalls),
        "Larger buffers lengthen the baselines' delay": baselines(_DELAY_RISES),
    },
    "servers": {
        "TODG's lead grows with the servers": each(_TYPES, judges.lead_is_greater),
        "With many servers the baselines gain no more (under 2%)": each(_TYPES, baselines(stalls)),
        "TODG's utility rises with the servers, steeply at first": each(
            _TYPES, only("todg", saturates)
        ),
    },
    "devices": {
        "TODG's utility rises with the devices": only("todg", rises),
        "With many devices the baselines gain no more (under 2%)": baselines(stalls),
        "Contention lowers Greedy's utility": only("greedy", judges.falls_from_peak),
    },
    "types": {"TODG's lead grows with the task types": judges.lead_is_greater},
    "capacity": {"TODG's lead is greater with poor channels": _LEAD_SHRINKS},
    "service": {
        "TODG's lead is greater with fast servers": judges.lead_is_greater,
        "With fast servers the baselines gain no more (under 2%)": baselines(stalls),
    },
    "time_devices": {
        "Running time grows at most as the cube of the devices": judges.at_most_cubic,
        "A longer period shortens the running time": judges.period_saves_time,
    },
    "gap": {
        "The real gap is far below Theorem 2's (under a tenth)": each("delta", judges.below_bound)
    },
}
"""For each figure, its claims and their judges."""

_ANSWERS = {True: "yes", False: "no"}


def judge_claims(drawn: Mapping[str, tuple[Figure, pd.DataFrame]]) -> pd.DataFrame:
    """Return a row for each claim whose figure is among those drawn."""
    rows = []
    for name in filter(drawn.__contains__, _CLAIMS):
        for claim, judge in _CLAIMS[name].items():
            measured, holds = judge(judges.Data(*drawn[name]))
            rows.append((claim, name, measured, _ANSWERS[holds]))
    return pd.DataFrame(rows, columns=["claim", "figure", "measured", "holds"])
