"""The model of whole tasks, as the engine and the tools see it."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from todg_jax._loops import PLAIN_LOOPS, Loops
from todg_jax.core.job import Job
from todg_jax.core.model import Model, SlotWork
from todg_jax.tasks import keys as task_keys
from todg_jax.tasks.episode import TaskEpisode
from todg_jax.tasks.policies.base import Policy
from todg_jax.tasks.reporting import TaskReporting
from todg_jax.tasks.result import Result
from todg_jax.tasks.run import TaskRun, table_rows
from todg_jax.tasks.scenario import Network, TaskScenario, network_of

# A device's work beside one of the fluid model. The last two follow the program for `tang` that
# XLA compiles for an A100, with 3,600 bytes and 4,400 operations for a device's 10 rows.
_CORE_WORK = 0.9
_ROW_WORK = 0.04
_PAIR_WORK = 0.0005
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
    episode_type = TaskEpisode
    reporting = TaskReporting()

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
        return each_device * scenario.devices + histograms + 8 * (job.links + job.tabled_links)

    def slot_work(self, job: Job) -> SlotWork:
        scenario = job.inputs.scenario
        # A core visits only the rows that hold tasks. A batch visits all, and compares all pairs.
        rows = table_rows(scenario, job.program.window)
        in_a_batch = _ROW_WORK * rows + _PAIR_WORK * rows**2
        return SlotWork(_CORE_WORK, in_a_batch, matches=scenario.uplinks == "channels")

    def warn_of(self, job: Job, result: Result) -> None:
        if not np.any(result.arrived):
            warnings.warn(
                "no task arrived in the measured slots, so every share and delay is 0; use more "
                "slots, or check the tasks' rate or times",
                stacklevel=3,
            )
