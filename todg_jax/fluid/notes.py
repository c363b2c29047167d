"""What a sweep of the fluid model tells its user, so that no number is misread."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from todg_jax.config import plugins
from todg_jax.config.keys import MANUAL, Config
from todg_jax.config.models import stated_deadlines
from todg_jax.fluid.overdraft import MOST_BUDGET_USE
from todg_jax.fluid.policies.todg import TODG
from todg_jax.sweeps.notes import named_points, numbered_points
from todg_jax.sweeps.parameters import chosen_by_limits, offered_to

if TYPE_CHECKING:
    import pandas as pd

    from todg_jax.sweeps.grid import Grid

_SETTLED = 0.01
"""The most that the mean delay of a settled point drifts."""
_ONE_SEEDS_NOISE = 0.05
"""The drift that is put down to chance where a single seed gives no interval."""


def _way_to_run_both(policy: Config, config: Config, grid: "Grid") -> str:
    way = f"list the policy again under another name, with the key {MANUAL}: true"
    if plugins.policy_class(policy, grid.model) is TODG:
        way = f"add todg_manual to the policies, as in policy={policy['name']},todg_manual"
    if config["deadline"] == "scenario":
        # Values of epsilon or zeta would otherwise turn the scenario's deadlines off.
        way += ", and set deadline=scenario"
    return f" To run both in one sweep, {way}; it takes your values of epsilon and zeta."


def _chosen_parameters(
    policy: Config, config: Config, given: set[str], grid: "Grid"
) -> Iterator[str]:
    """Yield a note if a deadline chooses a policy's parameters, or a buffer overrules the user."""
    chosen = sorted(chosen_by_limits(policy, config, grid.model))
    discarded = [key for key in chosen if key in given or f"policy.{key}" in given or key in policy]
    if chosen and "deadline" in offered_to(policy, config, grid.model):
        cause = "deadline"
    elif discarded:
        cause = "buffer"
    else:
        return
    if policy.get(cause, config[cause]) == "scenario":
        cause = "scenario's deadline"
    text = f"the {cause} chooses {' and '.join(chosen)} for policy {policy['name']}"
    if discarded:
        text += f", so it does not use your values of {' and '.join(discarded)}"
    text += (
        ". This TODG is tuned for its guarantee, and is far weaker than one tuned for the observed "
        "delay, which flatters its rivals."
    )
    if not any(other.get(MANUAL) for other in config["policy"]):
        text += _way_to_run_both(policy, config, grid)
    yield text


def about_limits(config: Config, given: set[str], grid: "Grid") -> Iterator[str]:
    """Yield notes on deadlines and buffers that do more, or less, than the user may expect."""
    for policy in config["policy"]:
        yield from _chosen_parameters(policy, config, given | set(config["axes"]), grid)
    held = any(point.labels["deadline"] == "scenario" for point in grid.points)
    if any(stated_deadlines(config)) and not held:
        yield "no policy is held to scenario.deadline; deadline=scenario does that"


def budget_use(watts: np.ndarray, budget: ArrayLike) -> np.ndarray:
    """Return watts as a share of a budget. No watts use none of it, even of a budget of 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(watts > 0, watts / np.asarray(budget, watts.dtype), 0)


def _greatest_use(grid: "Grid", runs: "pd.DataFrame", assumed: np.ufunc) -> np.ndarray:
    """Return each point's greatest `budget_use` in any run.

    An earlier release stored only the greatest power, and not whose it was. For its runs the budget
    is `assumed` to be the `maximum` or the `minimum` of all devices.
    """
    budgets = np.full((len(grid.points), 1), np.inf)
    for row, point in enumerate(grid.points):
        stated = point.job.inputs.scenario.power_budget
        if stated is not None:
            budgets[row] = assumed.reduce(np.ravel(stated))
    use = budget_use(np.reshape(runs["power_max"], (len(budgets), -1)), budgets)
    if "budget_use" in runs:
        measured = np.reshape(runs["budget_use"], use.shape)
        use = np.where(np.isnan(measured), use, measured)
    return use.max(1)


def about_budgets(grid: "Grid", runs: "pd.DataFrame") -> Iterator[str]:
    """Yield notes on the points at which a device broke its power budget."""
    if "power_max" not in runs:
        return
    least = _greatest_use(grid, runs, np.maximum)
    broken = least > MOST_BUDGET_USE
    allowed = MOST_BUDGET_USE - 1
    if broken.any():
        yield (
            f"at {named_points(grid, broken)} some device drew over {allowed:.0%} more than "
            f"its power_budget on average over a run, and up to {least.max():.0%} of it. Such a "
            "point can beat the optimum, and the policies that keep the budget."
        )
    unknown = ~broken & (_greatest_use(grid, runs, np.minimum) > MOST_BUDGET_USE)
    if unknown.any():
        yield (
            f"at {named_points(grid, unknown)} the stored runs do not show whether each device "
            "kept its own power_budget; overwrite=true measures that"
        )


def about_drift(summary: "pd.DataFrame") -> Iterator[str]:
    """Yield a caution if mean delays differ between a run and its second half."""
    if "delay_drift" not in summary:
        return
    drift = summary["delay_drift"].abs()
    noise = summary["delay_drift_ci"].fillna(_ONE_SEEDS_NOISE)
    drifting = drift > np.maximum(noise, _SETTLED)
    if drifting.any():
        yield (
            f"Not settled: {numbered_points(drifting)}. Their mean delay in the second half of a "
            f"run is up to {drift[drifting].max():.0%} from that of the whole run. Use "
            "warmup=auto, or more slots."
        )
