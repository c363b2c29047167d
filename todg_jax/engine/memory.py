"""How much memory runs take."""

import jax

from todg_jax._checks import fits_in_memory
from todg_jax.core.backend import Backend
from todg_jax.core.job import Job
from todg_jax.core.model import model_of

# What is kept of a run until all have ended. These are generous enough for every model's results.
_RESULT_BYTES = 4000.0
_QUEUE_BYTES = 32
_RECORDED_QUEUE_BYTES = 80


def run_bytes(job: Job, backend: Backend) -> float:
    """Estimate the most memory that one run holds at a time."""
    numbers = model_of(job.inputs.scenario).numbers_held(job, backend)
    return numbers * jax.dtypes.canonicalize_dtype(float).itemsize


def require_memory(job: Job, backend: Backend) -> None:
    """Refuse a job that cannot fit, before anything is allocated."""
    scenario = job.inputs.scenario
    queues = scenario.devices + scenario.servers * scenario.types
    each_queue = _QUEUE_BYTES + _RECORDED_QUEUE_BYTES * job.program.recorded_slots
    kept = len(job.seeds) * (_RESULT_BYTES + queues * each_queue)
    fits_in_memory(
        f"this simulation, with a window of {job.program.window:,},",
        run_bytes(job, backend) + kept,
        "use a smaller network, fewer seeds, or fewer slots",
    )
