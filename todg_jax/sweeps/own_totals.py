"""Finding which of a user's own measures are totals.

`combine = "sum"` does not settle it, because `report` may divide a sum by the slots, or multiply a
mean by them. So `report` is tried on made-up samples: a total is what doubles when the run does.
"""

from collections.abc import Iterable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from todg_jax._types import Real, Tree
from todg_jax.core.job import Inputs, Job
from todg_jax.core.measure import Measure
from todg_jax.core.model import model_of
from todg_jax.engine.placement import ready, run_anywhere
from todg_jax.world.world import Shape

_SLOTS = 100.0
"""The length of the made-up run. Any would do."""


def _made_up_samples(job: Job) -> list[Tree]:
    """Draw numbers in the form of each measure's sample. The job is traced, and is not run."""
    random = np.random.default_rng(0)
    samples: list[Tree] = []

    class Watcher(Measure):
        def sample(self, slot: Tree) -> Tree:
            real = [measure.sample(slot) for measure in job.inputs.measures]
            samples[:] = jax.tree.map(lambda leaf: random.uniform(1, 2, np.shape(leaf)), real)
            return ()

        def report(self, combined: Tree, network: Tree, slots: Real) -> Mapping[str, Array]:
            return {}

    def run(inputs: Inputs) -> Tree:
        watched = inputs._replace(measures=(Watcher(),))
        return run_anywhere([job._replace(inputs=watched, seeds=job.seeds[:1])], "serial")

    jax.eval_shape(run, ready([job])[0].inputs)
    return samples


def _report(measure: Measure, sample: Tree, network: Tree, slots: float) -> Mapping[str, Array]:
    """Return what a measure reports of a run in which every slot gives the same sample."""
    combined = jax.tree.map(jnp.asarray, sample)
    if measure.combine == "sum":
        combined = jax.tree.map(lambda leaf: leaf * slots, combined)
    reported = measure.report(combined, network, jnp.asarray(slots))
    if isinstance(reported, Mapping):
        return reported
    return {measure.name: reported}


def _doubling_columns(job: Job) -> Iterator[str]:
    network = model_of(job.inputs.scenario).network(job.inputs.scenario)
    for measure, sample in zip(job.inputs.measures, _made_up_samples(job), strict=True):
        short = _report(measure, sample, network, _SLOTS)
        long = _report(measure, sample, network, 2 * _SLOTS)
        for name in short:
            once = np.asarray(short[name])
            # Zero doubles too, but shows nothing.
            doubles = (once != 0) & np.isclose(long[name], 2 * once, rtol=1e-3, atol=0)
            for index in np.argwhere(doubles):
                yield "_".join(map(str, (name, *index)))


def own_totals(jobs: Iterable[Job]) -> list[str]:
    """List the columns of these jobs' own measures that are totals."""
    # A measure's columns can depend on the network's sizes, so one job of each size is tried.
    by_size = {Shape.of(job.inputs.scenario): job for job in jobs if job.inputs.measures}
    return sorted({name for job in by_size.values() for name in _doubling_columns(job)})
