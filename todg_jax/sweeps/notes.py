"""What a sweep tells its user, so that no number is taken for what it is not."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from todg_jax.config import plugins
from todg_jax.config.keys import MANUAL, PARAMETERS, Config
from todg_jax.config.request import stated_deadlines
from todg_jax.fluid.policies.todg import TODG
from todg_jax.plots.selection import describe_point
from todg_jax.sweeps.columns import budget_use
from todg_jax.sweeps.grid import Grid, chosen_by_limits, offered_to
from todg_jax.sweeps.spans import SPAN

_MOST_USE = 1.05
"""The share of a power budget that still counts as keeping it, since a short run strays."""
_MOST_NAMED = 12


def _way_to_run_both(policy: Config, config: Config) -> str:
    way = f"list the policy again under another name, with the key {MANUAL}: true"
    if plugins.policy_class(policy) is TODG:
        way = f"add todg_manual to the policies, as in policy={policy['name']},todg_manual"
    if config["deadline"] == "scenario":
        # Values of epsilon or zeta would otherwise turn the scenario's deadlines off.
        way += ", and set deadline=scenario"
    return f" To run both in one sweep, {way}; it takes your values of epsilon and zeta."


def _chosen_parameters(policy: Config, config: Config, given: set[str]) -> Iterator[str]:
    """A note if a deadline chooses the policy's parameters, or a buffer overrules the user."""
    chosen = sorted(chosen_by_limits(policy, config))
    discarded = [key for key in chosen if key in given or f"policy.{key}" in given or key in policy]
    if chosen and "deadline" in offered_to(policy, config):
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
        text += _way_to_run_both(policy, config)
    yield text


def about_keys(config: Config, given: set[str], grid: Grid) -> Iterator[str]:
    """Notes on keys that do not have the effect that the user may expect."""
    explained = set(grid.used)
    for policy in config["policy"]:
        yield from _chosen_parameters(policy, config, given | set(config["axes"]))
        explained |= chosen_by_limits(policy, config)
    for key in sorted(given & set(PARAMETERS) - explained):
        if config[key] is not None:
            yield f"no policy of this sweep takes {key} from it"
    labels = [point.labels for point in grid.points]
    if any(stated_deadlines(config)) and all(own["deadline"] != "scenario" for own in labels):
        yield "no policy is held to scenario.deadline; deadline=scenario does that"
    if "graph" in grid.columns and all(own["matcher"] != "distributed" for own in labels):
        yield "graph changes nothing without matcher=distributed"


def _named_points(grid: Grid, flagged: np.ndarray) -> str:
    (rows,) = np.nonzero(flagged)
    names = [describe_point(grid.points[row].labels, grid.axes) for row in rows[:_MOST_NAMED]]
    if len(rows) > _MOST_NAMED:
        names.append("...")
    return f"{len(rows)} of {len(flagged)} points ({'; '.join(names)})"


def _budget_use(grid: Grid, runs: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Bounds from below and above on each point's greatest `budget_use` in any run.

    They are equal, except for runs that an earlier release stored without that column.
    """
    stated = [point.job.inputs.scenario.power_budget for point in grid.points]
    budgets = [np.asarray(np.inf if budget is None else budget) for budget in stated]
    watts = np.reshape(runs["power_max"], (len(budgets), -1))
    measured = np.reshape(runs.get("budget_use", np.nan * runs["power_max"]), watts.shape)

    def use_of(budget: list[float]) -> np.ndarray:
        guessed = budget_use(watts, np.array(budget)[:, None])
        return np.where(np.isnan(measured), guessed, measured).max(1)

    return use_of([own.max() for own in budgets]), use_of([own.min() for own in budgets])


def about_totals(grid: Grid, summary: pd.DataFrame) -> Iterator[str]:
    """A note if a reused summary holds totals that cannot be compared."""
    if grid.spans_differ and SPAN not in summary:
        yield (
            "an earlier release wrote this summary, in which totals such as served cover different "
            "numbers of slots; delete summary.csv and delays.csv and run again to have them scaled"
        )


def about_budgets(grid: Grid, runs: pd.DataFrame) -> Iterator[str]:
    """Notes on the points at which a device broke its power budget."""
    if "power_max" not in runs:
        return
    least, most = _budget_use(grid, runs)
    broken = least > _MOST_USE
    if broken.any():
        yield (
            f"at {_named_points(grid, broken)} some device drew over {_MOST_USE - 1:.0%} more than "
            f"its power_budget on average over a run, and up to {least.max():.0%} of it. Such a "
            "point can beat the optimum, and the policies that keep the budget."
        )
    unknown = ~broken & (most > _MOST_USE)
    if unknown.any():
        yield (
            f"at {_named_points(grid, unknown)} the stored runs do not show whether each device "
            "kept its own power_budget; overwrite=true measures that"
        )
