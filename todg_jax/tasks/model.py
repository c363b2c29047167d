"""The model of whole tasks, as the engine and the tools see it."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from todg_jax._loops import PLAIN_LOOPS, Loops
from todg_jax.core.job import Job
from todg_jax.core.model import Model
from todg_jax.tasks import keys as task_keys
from todg_jax.tasks.policies.base import Policy
from todg_jax.tasks.result import Result
from todg_jax.tasks.run import TaskRun, table_rows
from todg_jax.tasks.scenario import Network, TaskScenario, network_of

_NUMBERS_PER_TASK = 64
"""A task has 13 fields, and a slot holds a few copies of the table."""


class TaskModel(Model):
    """Tasks with a size, cycles and a deadline, which run on a device, a server or the cloud."""

    name = "the model of whole tasks"
    key = "tasks"
    scenario_type = TaskScenario
    policy_type = Policy
    result_type = Result
    run_type = TaskRun

    def build(self, keys: Mapping[str, Any]) -> TaskScenario:
        return task_keys.build(keys)

    def network(self, scenario: TaskScenario, loops: Loops = PLAIN_LOOPS) -> Network:
        return network_of(scenario, loops)

    def numbers_held(self, job: Job, loops: Loops) -> float:
        scenario = job.inputs.scenario
        rows = table_rows(scenario, job.program.window)
        each_device = _NUMBERS_PER_TASK * rows
        if loops.block is not None:
            # In lock step, each of a device's tasks is compared with all its others at once.
            each_device += rows**2 + _NUMBERS_PER_TASK * loops.block
        if job.program.recorded_slots:
            each_device += 16 * (job.program.recorded_slots + scenario.extra_slots)
        histograms = 8 * job.program.percentiles * scenario.types * scenario.longest_deadline
        return each_device * scenario.devices + histograms + 8 * job.links

    def warn_of(self, job: Job, result: Result) -> None:
        if not np.any(result.arrived):
            warnings.warn(
                "no task arrived in the measured slots, so every share and delay is 0; use more "
                "slots, or check the tasks' rate or times",
                stacklevel=3,
            )
