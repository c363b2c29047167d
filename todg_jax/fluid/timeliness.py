"""A sweep's column `on_time`: the data served within the deadline, over the data that arrived."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from todg_jax.core.job import Job
from todg_jax.fluid.result import Result
from todg_jax.sweeps.notes import named_points
from todg_jax.world.world import World

if TYPE_CHECKING:
    import pandas as pd

    from todg_jax.sweeps.grid import Grid


def _deadlines_by_type(scenario: World) -> np.ndarray:
    deadlines = np.zeros(scenario.types, int)
    deadlines[np.array(scenario.device_type)] = scenario.deadline
    return deadlines


def is_measured(job: Job) -> bool:
    """Tell whether a job's histograms of delays, one for each type, show what was in time."""
    scenario = job.inputs.scenario
    if scenario.deadline is None or not job.program.percentiles:
        return False
    shared = _deadlines_by_type(scenario)[np.array(scenario.device_type)]
    return np.array_equal(shared, scenario.deadline)


def on_time(job: Job, result: Result) -> np.ndarray:
    """Return each run's value."""
    histogram = np.asarray(result.type_delay_histogram)
    delays = np.arange(1, histogram.shape[-1] + 1)
    in_time = delays <= _deadlines_by_type(job.inputs.scenario)[:, None]
    arrived = np.asarray(result.arrived)
    return (histogram * in_time).sum((1, 2)) / np.where(arrived > 0, arrived, 1)


def about_gaps(grid: "Grid", runs: "pd.DataFrame") -> Iterator[str]:
    """Yield notes on the points that have a deadline, and runs without `on_time`."""
    stated = np.array([point.job.inputs.scenario.deadline is not None for point in grid.points])
    measured = np.array([is_measured(point.job) for point in grid.points])
    lacking = stated
    if "on_time" in runs:
        lacking = stated & runs["on_time"].isna().to_numpy().reshape(len(stated), -1).any(1)
    if (lacking & measured).any():
        yield (
            f"at {named_points(grid, lacking & measured)} the runs that an earlier release stored "
            "lack on_time; overwrite=true measures it"
        )
    if (lacking & ~measured).any():
        yield "on_time needs percentiles=true, and one deadline for all devices of a task type"
