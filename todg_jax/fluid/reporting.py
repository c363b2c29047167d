"""What a sweep takes and reports for the fluid model."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from todg_jax.core.catalogue import Catalogue, Quantity
from todg_jax.core.distribution import LEVELS
from todg_jax.core.job import Job
from todg_jax.core.reporting import Columns, FirstFormat, Printed, Reporting
from todg_jax.core.result import BaseResult
from todg_jax.fluid import notes
from todg_jax.fluid.bounds.optimum import optimum_in, optimum_shapes
from todg_jax.fluid.overload import about_drops
from todg_jax.fluid.policies.deadline import Deadline
from todg_jax.fluid.policies.greedy import Greedy
from todg_jax.fluid.result import MEASURES, Result
from todg_jax.fluid.scenario import Scenario
from todg_jax.matching.matchers import Distributed
from todg_jax.world.world import SCALES

QUEUES = ("device_backlog", "server_backlog")
_BY_TYPE = ("served", "drop_rate", "fairness", "delay_mean", "delay_max")
_HASHED_IN_FORMAT_1 = (
    *("arrivals", "capacity", "service", "send_limit", "uptime", "layout", "utility"),
    *(*SCALES, "local", "transmit_power", "power_budget"),
)
_COLUMNS = {
    "epsilon": Quantity("Weight of utility", symbol="ε"),
    "delta": Quantity("Matching period", "slots", symbol="δ"),
    "zeta": Quantity("Delay penalty", "Mbit/slot", symbol="ζ"),
    "deadline": Quantity("Deadline", "slots"),
    "buffer": Quantity("Buffer", "Mbit"),
    "local_share": Quantity("Share computed locally"),
    "power_mean": Quantity("Mean power of a device", "W", "lower"),
    "power_max": Quantity("Greatest mean power", "W", "lower"),
    "budget_use": Quantity("Greatest power / its budget", better="lower"),
    "share": Quantity("Share of served data"),
    "device_backlog": Quantity("Longest device queue", "Mbit"),
    "server_backlog": Quantity("Longest VM queue", "Mbit"),
    "microseconds": Quantity("Microseconds per slot"),
    "gap": Quantity("Utility short of the optimum"),
}
"""The keys and columns that sweeps and figures have beside the measures of a result."""
_POLICIES = {
    "todg": "TODG",
    "todg_manual": "TODG, set by hand",
    "sca": "SCA-style",
    "greedy": "Greedy, shortest first",
    "greedy_longest": "Greedy, longest first",
    "deadline": "Deadline",
    "expiry": "Expiry",
    "energy_aware": "EnergyAware",
    "local": "Local",
    "bound": "Bound for a deadline",
    "learned": "Learned",
}
_PRINTED = (
    Printed("utility", ".3f", "the worth of the data that was served; higher is better", True),
    Printed(
        "paper_utility",
        ".3f",
        "the paper's objective, which also counts data that is still queued",
        interval=True,
    ),
    Printed("delay_mean", ".1f", "the mean delay of served data", interval=True),
    Printed(
        "utility_share",
        ".1%",
        "utility as a share of the most that any policy could reach",
        heading="of optimum",
    ),
    Printed(
        "drop_rate", ".1%", "the share of the arriving data that was dropped", heading="dropped"
    ),
    Printed("on_time", ".1%", "the share of it that was served within the scenario's deadline"),
    Printed("delay_worst", ".0f", "the longest delay in any run"),
    Printed(
        "delay_bound", ".0f", "the longest that the policy guarantees; inf if it gives no guarantee"
    ),
    Printed(
        "local_share",
        ".0%",
        "the share of served data that devices computed themselves",
        heading="local",
    ),
    Printed(
        "power_max",
        ".3g",
        "the mean watts of the device that drew most; not every policy keeps a budget",
    ),
)


def _first_measures(jobs: Sequence[Job]) -> list[str]:
    """List the measures that every format of `runs.csv` starts with."""
    names = [name for name in MEASURES if name != "delay_bound"]
    if jobs[0].program.percentiles:
        names += LEVELS
    names.append("delay_bound")
    if any(isinstance(job.program.matcher, Distributed) for job in jobs):
        names += ["rounds", "message_volume"]
    return names


def _has_budget(job: Job) -> bool:
    return job.inputs.scenario.uses_energy and job.inputs.scenario.power_budget is not None


class FluidReporting(Reporting):
    """The fluid model's keys, columns and remarks in a sweep."""

    default_policy = "todg"
    parameters = ("epsilon", "delta", "zeta", "deadline", "buffer")
    limits = ("deadline", "buffer")
    tuned = ("epsilon", "zeta")
    plain_keys = {"arrivals": 1, "capacity": 1, "service": 1}  # noqa: RUF012
    has_optimum = True
    first_format = FirstFormat(_HASHED_IN_FORMAT_1, (Deadline, Greedy), _first_measures)

    def described(self, catalogue: Catalogue) -> Catalogue:
        return catalogue._replace(
            quantities={**catalogue.quantities, **_COLUMNS},
            compared=("delay_mean", "delay_max", "delay_p99", "drop_rate", "fairness", "on_time"),
            curves=("delay_mean", "delay_max"),
            costs=("delay_mean", "delay_worst"),
            series=QUEUES,
            policies=_POLICIES,
        )

    def prepared(self, job: Job) -> Job:
        window = job.program.window
        if window < job.clock.slots < 2 * window:
            # A longer ledger costs far less than a second program for the runs that outwait this.
            return job.with_window(2 * window)
        return job

    def measures(self, kind: type[BaseResult], jobs: Sequence[Job]) -> list[str]:
        names = [*_first_measures(jobs), "drop_rate", "fairness"]
        if any(job.inputs.scenario.deadline is not None for job in jobs):
            names.append("on_time")
        if any(job.inputs.scenario.uses_energy for job in jobs):
            names += ["served_local", "energy", "local_share", "power_mean", "power_max"]
        if any(map(_has_budget, jobs)):
            names.append("budget_use")
        names.append("delay_drift")
        if any(job.program.finds_warmup for job in jobs):
            names.append("warmup_slots")
        by_type = [*_BY_TYPE, *(level for level in LEVELS if level in names)]
        types = range(max(job.inputs.scenario.types for job in jobs))
        return names + [f"type_{name}_{index}" for name in by_type for index in types]

    def columns(self, job: Job, result: Result) -> Columns:
        served = np.asarray(result.served)
        watts = np.asarray(result.device_power)
        columns = {
            "local_share": np.minimum(result.served_local / np.where(served > 0, served, 1), 1),
            "power_mean": watts.mean(1),
            "power_max": watts.max(1),
        }
        budget = job.inputs.scenario.power_budget
        if budget is not None:
            columns["budget_use"] = notes.budget_use(watts, budget).max(1)
        return columns | super().columns(job, result)

    def optima(self, scenarios: Sequence[Scenario]) -> list[Callable[[], float]]:
        pairs = zip(scenarios, optimum_shapes(scenarios), strict=True)
        return [functools.partial(optimum_in, scenario, shape) for scenario, shape in pairs]

    def series(self, history: Any) -> Columns:
        return {
            "device_backlog": history.backlog[0].max(1),
            "server_backlog": history.server_backlog[0].max((1, 2)),
        }

    def printed(self, catalogue: Catalogue) -> Sequence[Sequence[Printed]]:
        return [_PRINTED]

    def notes_on_keys(self, config: dict[str, Any], given: set[str], grid: Any) -> Iterable[str]:
        return notes.about_limits(config, given, grid)

    def notes_on_runs(self, grid: Any, runs: Any) -> Iterable[str]:
        return notes.about_budgets(grid, runs)

    def cautions(self, summary: Any) -> Iterable[str]:
        return [*about_drops(summary), *notes.about_drift(summary)]
