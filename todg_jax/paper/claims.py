"""The claims of the paper's evaluation, each judged from one figure's table."""

from collections.abc import Mapping

import pandas as pd

from todg_jax.paper import judges
from todg_jax.paper.measuring import Figure

_CLAIMS: list[tuple[str, str, judges.Judge]] = [
    (
        "epsilon",
        "Utility rises with epsilon, steeply at first",
        judges.each("delta", judges.saturates()),
    ),
    (
        "epsilon",
        "The largest delay grows linearly with epsilon (R² above 0.95)",
        judges.each("delta", judges.linear_delay),
    ),
    ("delta", "A longer period lowers `utility`", judges.each("epsilon", judges.trend(False))),
    (
        "delta",
        "A longer period lowers `paper_utility`",
        judges.each("epsilon", judges.trend(False, "paper_utility")),
    ),
    ("delta", "A long period costs most at small epsilon", judges.period_hurts_small_epsilon),
    (
        "delta",
        "Utility falls only slowly as delta grows (within 20%)",
        judges.each("epsilon", judges.changes_little("utility", 0.2)),
    ),
    (
        "delta",
        "The largest delay stays stable as delta grows (within 20%)",
        judges.each("epsilon", judges.changes_little("delay_max", 0.2)),
    ),
    (
        "quoted",
        "TODG at delta 15 has utility 9.46 and largest delay 77.2 (within 1% and 10%)",
        judges.quoted("todg", "epsilon", "zeta"),
    ),
    (
        "quoted",
        "In that scenario, SCA's greatest utility over its buffers is 9.28, with largest delay "
        "223 (within 1% and 10%)",
        judges.quoted("sca", "epsilon", "buffer"),
    ),
    ("backlog", "Backlogs stay within the buffers", judges.within_buffers),
    ("deadline", "No data misses its deadline", judges.within_deadlines),
    ("deadline", "A tighter deadline lowers utility", judges.each("buffer", judges.trend(True))),
    (
        "zeta",
        "A larger zeta lowers the delay",
        judges.each("epsilon", judges.trend(False, "delay_max")),
    ),
    (
        "zeta",
        "The largest zeta has less utility than the smallest",
        judges.each("epsilon", judges.trend(False)),
    ),
    ("zeta", "A larger zeta never raises utility", judges.each("epsilon", judges.never_rises)),
    ("buffer", "TODG has more utility than SCA and Greedy at every buffer", judges.leads()),
    (
        "buffer",
        "TODG has a shorter largest delay than both at every buffer",
        judges.leads("delay_max", -1),
    ),
    ("buffer", "Larger buffers raise TODG's utility", judges.trend(True, policy="todg")),
    (
        "buffer",
        "With large buffers the baselines gain no more (under 2%)",
        judges.baselines(judges.stalls),
    ),
    (
        "buffer",
        "Larger buffers lengthen the baselines' delay",
        judges.baselines(judges.trend(True, "delay_max")),
    ),
    (
        "servers",
        "TODG's lead grows with the servers",
        judges.each("scenario.types", judges.lead_is_greater(True)),
    ),
    (
        "servers",
        "With many servers the baselines gain no more (under 2%)",
        judges.each("scenario.types", judges.baselines(judges.stalls)),
    ),
    (
        "servers",
        "TODG's utility rises with the servers, steeply at first",
        judges.each("scenario.types", judges.saturates(policy="todg")),
    ),
    ("devices", "TODG's utility rises with the devices", judges.trend(True, policy="todg")),
    (
        "devices",
        "With many devices the baselines gain no more (under 2%)",
        judges.baselines(judges.stalls),
    ),
    ("devices", "Contention lowers Greedy's utility", judges.falls_from_peak),
    ("types", "TODG's lead grows with the task types", judges.lead_is_greater(True)),
    ("capacity", "TODG's lead is greater with poor channels", judges.lead_is_greater(False)),
    ("service", "TODG's lead is greater with fast servers", judges.lead_is_greater(True)),
    (
        "service",
        "With fast servers the baselines gain no more (under 2%)",
        judges.baselines(judges.stalls),
    ),
    ("time_devices", "Running time grows at most as the cube of the devices", judges.at_most_cubic),
    ("time_devices", "A longer period shortens the running time", judges.period_saves_time),
    (
        "gap",
        "The real gap is far below Theorem 2's (under a tenth)",
        judges.each("delta", judges.far_below_bound),
    ),
]


def judge_claims(drawn: Mapping[str, tuple[Figure, pd.DataFrame]]) -> pd.DataFrame:
    """A row for each claim whose figure is among those drawn."""
    rows = []
    for name, claim, judge in _CLAIMS:
        if name in drawn:
            measured, holds = judge(drawn[name][1], drawn[name][0])
            rows.append((claim, name, measured, "yes" if holds else "no"))
    return pd.DataFrame(rows, columns=["claim", "figure", "measured", "holds"])
