"""Jobs as a compiled program takes them."""

from collections.abc import Sequence

import jax
import numpy as np

from todg_jax._tracing import on_host
from todg_jax.core.job import Inputs, Job


def ready(jobs: Sequence[Job]) -> list[Job]:
    """Return the jobs with arrays of fixed types on the host. Shared scenarios stay shared."""
    scenarios = {id(job.inputs.scenario): job.inputs.scenario for job in jobs}
    scenarios = {key: on_host(scenario.for_compilation()) for key, scenario in scenarios.items()}
    prepared = []
    for program, clock, (scenario, policy, measures), seeds in jobs:
        clock = jax.tree.map(np.int32, clock)
        inputs = Inputs(scenarios[id(scenario)], on_host(policy), on_host(measures))
        prepared.append(Job(program, clock, inputs, np.asarray(seeds, np.uint32)))
    return prepared
