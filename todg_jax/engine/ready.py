"""Jobs as a compiled program takes them."""

from collections.abc import Sequence

import numpy as np

from todg_jax._tracing import on_host
from todg_jax.core.job import Clock, Inputs, Job


def ready(jobs: Sequence[Job]) -> list[Job]:
    """Return the jobs with arrays of fixed types on the host. Shared scenarios stay shared."""
    scenarios = {id(job.inputs.scenario): job.inputs.scenario for job in jobs}
    scenarios = {key: on_host(scenario.for_compilation()) for key, scenario in scenarios.items()}
    return [
        Job(
            program,
            Clock(*map(np.int32, clock)),  # type: ignore[arg-type]
            Inputs(scenarios[id(scenario)], on_host(policy), on_host(measures)),
            np.asarray(seeds, np.uint32),
        )
        for program, clock, (scenario, policy, measures), seeds in jobs
    ]
