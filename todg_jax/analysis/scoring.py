"""What a training aims at, and what makes a gain in it worthless."""

from collections.abc import Callable

import jax
import numpy as np
from jax.typing import ArrayLike

from todg_jax._checks import one_of
from todg_jax.analysis.measures import scalars_of
from todg_jax.core.model import Model, model_of
from todg_jax.core.result import BaseResult
from todg_jax.world.world import World

Objective = str | Callable[[BaseResult], ArrayLike]

UP = 1
DOWN = -1
_LEAST_SERVED = 0.1
"""A policy that serves under this share of what the first one did serves next to nothing."""
_SERVED_IN_TRAINING = 2 * _LEAST_SERVED
"""Training turns back at this share, so that its last steps stay clear of the other."""


def scores(objective: Objective, result: BaseResult) -> np.ndarray:
    """Return the objective of each run. A function is given one run at a time."""
    if isinstance(objective, str):
        name = one_of("objective", objective, scalars_of(result))
        return np.asarray(getattr(result, name), np.float64)
    values = []
    for row in range(len(result.seed)):
        run = jax.tree.map(lambda leaf, row=row: leaf[row : row + 1], result)
        value = np.asarray(objective(run), np.float64)
        if value.size != 1:
            raise ValueError(
                f"objective must give one number for each seed, got shape {value.shape}"
            )
        values.append(value)
    return np.ravel(values)


def is_built_in(objective: Objective, result: BaseResult) -> bool:
    """Tell whether an objective is the name of one of the model's own measures."""
    if not isinstance(objective, str):
        return False
    # A model's measure that has no field in its result is listed among the user's own.
    return objective in result.catalogue.quantities or objective not in result.own_measures()


def _served(result: BaseResult) -> float:
    """Return how much a run has served, on average."""
    return getattr(result, result.catalogue.work).mean()


def direction_of(objective: Objective, model: Model, first: BaseResult) -> int:
    """Return `UP` or `DOWN` for an objective. `first` is the result of the starting policy."""
    if not is_built_in(objective, first):
        return UP
    aim = model.aim_of(str(objective))
    if aim is None:
        raise ValueError(
            f"objective {objective!r} is better neither high nor low; choose a measure such as "
            f"{' or '.join(model.probes().headlines)}, or a function to raise, as in "
            f"lambda r: -abs(r.{objective})"
        )
    if aim == "higher":
        return UP
    if not _served(first):
        raise ValueError(
            f"the starting policy serves nothing, so its {objective} cannot be improved on; "
            "start from one that serves some data, or use more slots"
        )
    return DOWN


def gains(values: np.ndarray) -> np.ndarray:
    """Return what the first half of some policies gains on the second, pair by pair."""
    first, second = np.split(values, 2)
    # A pair with a failed run has no say.
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(first - second, posinf=0, neginf=0)


def without_starving(
    gained: np.ndarray, results: list[BaseResult], first: BaseResult
) -> np.ndarray:
    """Return the pairs' gains, where a policy that serves too little loses to one that serves more.

    Serving nothing would otherwise win: it has no delay, spends no energy and is perfectly fair.
    """
    served = np.array([_served(result) for result in results])
    starved = served <= _SERVED_IN_TRAINING * _served(first)
    # Such a pair counts as much as the weightiest of the others.
    greatest = np.abs(gained).max() or 1
    return np.where(starved.reshape(2, -1).any(0), greatest * np.sign(gains(served)), gained)


def flaw_of(scenario: World, first: BaseResult, last: BaseResult) -> str:
    """Say why the last policy's score cannot be taken at its word, or return "" if it can."""
    flaw = model_of(scenario).flaw_of(scenario, last)
    if flaw or _served(last) >= _LEAST_SERVED * _served(first):
        return flaw
    unit = last.catalogue.quantities[last.catalogue.work].unit
    return (
        f"it serves next to nothing: {_served(last):.3g} {unit} in a run, against "
        f"{_served(first):.3g}"
    )
