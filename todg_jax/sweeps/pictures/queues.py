"""Queues over time, from running some points again."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from todg_jax.core.job import Job
from todg_jax.core.model import model_of
from todg_jax.engine.placement import run_jobs


def queue_table(jobs: Sequence[Job], labels: pd.DataFrame) -> pd.DataFrame:
    """Return the model's series in each slot of each job's first run, beside the job's labels."""
    parts = []
    for job, keys in zip(jobs, labels.to_dict("records"), strict=True):
        program = job.program._replace(recorded_slots=int(job.clock.slots), percentiles=False)
        (result,) = run_jobs([job._replace(program=program, seeds=job.seeds[:1])])
        series = model_of(job.inputs.scenario).reporting.series(result.history)
        parts.append(pd.DataFrame(keys | {"slot": np.arange(program.recorded_slots)} | series))
    return pd.concat(parts, ignore_index=True)
