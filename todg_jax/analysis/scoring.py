"""What a training aims at, and what makes a gain in it worthless."""

from collections.abc import Callable

import jax
import numpy as np
from jax.typing import ArrayLike

from todg_jax._checks import one_of
from todg_jax.analysis.goals import BETTER, DOWN, UP
from todg_jax.fluid.result import Result
from todg_jax.fluid.scenario import Scenario

Objective = str | Callable[[Result], ArrayLike]

_BUDGET_TOLERANCE = 0.05
_LEAST_SERVED = 0.1
"""A policy that serves under this share of what the first one did serves next to nothing."""
_SERVED_IN_TRAINING = 2 * _LEAST_SERVED
"""Training turns back at this share, so that its last steps stay clear of the other."""


def scores(objective: Objective, result: Result) -> np.ndarray:
    """The objective of each run. A function may also give one number for them all."""
    if isinstance(objective, str):
        names = [name for name, x in (vars(result) | result.asked).items() if np.ndim(x) == 1]
        return np.asarray(getattr(result, one_of("objective", objective, names)), np.float64)
    runs = [jax.tree.map(lambda x, i=i: x[i : i + 1], result) for i in range(len(result.seed))]
    found = [np.asarray(objective(run), np.float64) for run in runs]
    if found[0].size != 1:
        raise ValueError(
            f"objective must give one number for each seed, got shape {found[0].shape}"
        )
    return np.ravel(found)


def is_built_in(objective: Objective, result: Result) -> bool:
    return isinstance(objective, str) and objective not in result.own_measures()


def direction_of(objective: Objective, first: Result) -> int:
    """1 if the objective is to be raised, and -1 if lowered. `first` is the starting policy's."""
    if not is_built_in(objective, first):
        return UP
    if objective not in BETTER:
        raise ValueError(
            f"objective {objective!r} is better neither high nor low; choose a measure such as "
            f"utility or delay_mean, or a function to raise, as in lambda r: -abs(r.{objective})"
        )
    direction = BETTER[str(objective)]
    if direction == DOWN and not first.served.any():
        raise ValueError(
            f"the starting policy serves nothing, so its {objective} cannot be improved on; "
            "start from one that serves some data, or use more slots"
        )
    return direction


def gains(values: np.ndarray) -> np.ndarray:
    """What the first half of some policies gains on the second. A failed run's pair has no say."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.subtract(*np.split(values, 2)), posinf=0, neginf=0)


def without_starving(gained: np.ndarray, results: list[Result], first: Result) -> np.ndarray:
    """The pairs' gains, where a policy that serves too little loses to one that serves more.

    Serving nothing would otherwise win: it has no delay, spends no energy and is perfectly fair.
    """
    served = np.array([result.served.mean() for result in results])
    starved = served <= _SERVED_IN_TRAINING * first.served.mean()
    greatest = np.abs(gained).max() or 1
    return np.where(starved.reshape(2, -1).any(0), greatest * np.sign(gains(served)), gained)


def flaw_of(scenario: Scenario, first: Result, last: Result) -> str:
    """Why the last policy's score cannot be taken at its word, or "" if it can."""
    if scenario.power_budget is not None:
        power = np.asarray(last.device_power).mean(0)
        budget = np.broadcast_to(scenario.power_budget, power.shape)
        over = power > (1 + _BUDGET_TOLERANCE) * budget
        if over.any():
            worst = np.argmax(np.where(over, power - budget, 0))
            return (
                f"it breaks a power budget: device {worst} draws {power[worst]:.3g} W "
                f"against {budget[worst]:.3g} W"
            )
    before = first.served.mean()
    after = last.served.mean()
    if after < _LEAST_SERVED * before:
        return f"it serves next to nothing: {after:.3g} Mbit in a run, against {before:.3g}"
    return ""
