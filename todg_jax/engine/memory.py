"""How much memory runs take."""

import jax

from todg_jax._checks import fits_in_memory
from todg_jax.core.backend import Backend
from todg_jax.core.job import Job
from todg_jax.core.model import model_of


def run_bytes(job: Job, backend: Backend) -> float:
    """About the most memory that one run holds at a time."""
    numbers = model_of(job.inputs.scenario).numbers_held(job, backend)
    return numbers * (8.0 if jax.enable_x64.value else 4.0)


def require_memory(job: Job, backend: Backend) -> None:
    """Refuse a job that cannot fit, before anything is allocated."""
    scenario, seeds = job.inputs.scenario, len(job.seeds)
    queues = scenario.devices + scenario.servers * scenario.types
    kept = seeds * (4000.0 + queues * (32 + 80 * job.program.recorded_slots))
    fits_in_memory(
        f"this simulation, with a window of {job.program.window:,},",
        run_bytes(job, backend) + kept,
        "use a smaller network, fewer seeds, or fewer slots",
    )
