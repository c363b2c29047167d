"""Which measures a sweep reports, and which runs count towards each."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from todg_jax.core.distribution import PERCENTILES
from todg_jax.core.job import Job
from todg_jax.fluid.result import MEASURES, Result
from todg_jax.matching.matchers import Distributed

Columns = dict[str, np.ndarray]
"""Some runs' measures, by name."""
DERIVED = ("utility_share", "utility_share_ci", "delay_worst", "optimum", "idle_runs")
"""What the summary has beside the mean and the interval of each measure."""

_LEVELS = [f"delay_p{level}" for level in PERCENTILES]
_MESSAGES = ["rounds", "message_volume"]
_SHARES = ["drop_rate", "fairness"]
_ENERGY = ["served_local", "energy"]
_POWER = ["local_share", "power_mean", "power_max"]
_BY_TYPE = ["served", *_SHARES, "delay_mean", "delay_max"]


def first_measures(jobs: Sequence[Job]) -> list[str]:
    """The measures that every format of `runs.csv` starts with."""
    names = list(MEASURES)
    names[-1:-1] = _LEVELS * jobs[0].program.percentiles
    return names + _MESSAGES * any(isinstance(job.program.matcher, Distributed) for job in jobs)


def _has_budget(job: Job) -> bool:
    return job.inputs.scenario.uses_energy and job.inputs.scenario.power_budget is not None


def budget_use(watts: np.ndarray, budget: ArrayLike) -> np.ndarray:
    """Watts as a share of a budget. No watts use none of it, even of a budget of 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(watts > 0, watts / np.asarray(budget, watts.dtype), 0)


def measures_of(jobs: Sequence[Job]) -> list[str]:
    """The built-in measures that a sweep of these jobs reports."""
    types = range(max(job.inputs.scenario.types for job in jobs))
    by_type = _BY_TYPE + _LEVELS * jobs[0].program.percentiles
    return [
        *first_measures(jobs),
        *_SHARES,
        *[*_ENERGY, *_POWER] * any(job.inputs.scenario.uses_energy for job in jobs),
        *["budget_use"] * any(_has_budget(job) for job in jobs),
        "delay_drift",
        *["warmup_slots"] * any(job.program.finds_warmup for job in jobs),
        *(f"type_{name}_{kind}" for name in by_type for kind in types),
    ]


def columns_of(job: Job, result: Result) -> Columns:
    """All that any sweep with this job may report."""
    levels = _LEVELS * job.program.percentiles
    names = [*MEASURES, *levels, *_MESSAGES, *_SHARES, *_ENERGY, "delay_drift", "warmup_slots"]
    names += [*(f"type_{name}" for name in _BY_TYPE + levels), *result.own_measures()]
    served, watts = np.asarray(result.served), np.asarray(result.device_power)
    columns = {
        "local_share": np.minimum(result.served_local / np.where(served > 0, served, 1), 1),
        "power_mean": watts.mean(1),
        "power_max": watts.max(1),
    }
    budget = job.inputs.scenario.power_budget
    if budget is not None:
        columns["budget_use"] = budget_use(watts, budget).max(1)
    return columns | result.columns(names)


def is_built_in(name: str) -> bool:
    """Whether a column of `runs.csv` holds one of this package's measures, and not a user's."""
    shared = [*MEASURES, *_LEVELS, *_MESSAGES, *_SHARES, *_ENERGY, *_POWER, "budget_use"]
    return re.sub(r"^type_(\w+)_\d+$", r"\1", name) in [*shared, "delay_drift", "warmup_slots"]


def counted(name: str, runs: Mapping[str, np.ndarray]) -> np.ndarray:
    """Which runs have a value of a measure. One that served nothing has no delay."""
    delay = re.fullmatch(r"(type_)?delay_(?:mean|max|drift|p\d+)(_\d+)?", name)
    served = runs.get(f"{delay[1] or ''}served{delay[2] or ''}") if delay else None
    return ~np.isnan(runs[name]) if served is None else served > 0
