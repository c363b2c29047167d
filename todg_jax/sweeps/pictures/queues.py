"""Queues over time, from running some points again."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from todg_jax.core.job import Job
from todg_jax.engine.placement import run_jobs

QUEUES = ("device_backlog", "server_backlog")


def queue_table(jobs: Sequence[Job], labels: pd.DataFrame) -> pd.DataFrame:
    """The longest device and VM queues in each slot of each job's first run, beside its labels."""
    parts = []
    for job, own in zip(jobs, labels.to_dict("records"), strict=True):
        program = job.program._replace(recorded_slots=int(job.clock.slots), percentiles=False)
        (result,) = run_jobs([job._replace(program=program, seeds=job.seeds[:1])])
        assert result.history is not None
        longest = result.history.backlog[0].max(1), result.history.server_backlog[0].max((1, 2))
        slots = {"slot": np.arange(program.recorded_slots)}
        parts.append(pd.DataFrame(own | slots | dict(zip(QUEUES, longest, strict=True))))
    return pd.concat(parts, ignore_index=True)
