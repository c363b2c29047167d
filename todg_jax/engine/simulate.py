"""The public `simulate`."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from todg_jax._checks import is_traced, one_of
from todg_jax._tracing import as_arrays
from todg_jax.core.job import Clock, Inputs, Job, Program
from todg_jax.core.measure import Measure
from todg_jax.core.model import model_of
from todg_jax.core.policy import BasePolicy
from todg_jax.core.result import BaseResult
from todg_jax.engine import devices
from todg_jax.engine.diagnosis import checked
from todg_jax.engine.job import BACKENDS, WINDOW, make_job, seed_range
from todg_jax.engine.placement import run_anywhere
from todg_jax.gradients.derivative import DIRECTIONS, Estimator, differentiable
from todg_jax.matching.matchers import Matcher
from todg_jax.world.world import World


@dataclasses.dataclass(frozen=True)
class Runner:
    """One kind of job, which can be run at any inputs. Slopes are estimated from such runs."""

    program: Program
    clock: Clock
    backend: str
    from_gpu: bool = dataclasses.field(default_factory=devices.has_accelerator)
    """Whether the caller's default device is a GPU."""

    def __call__(self, points: Sequence[Inputs], seeds: np.ndarray | Array) -> list[BaseResult]:
        jobs = [Job(self.program, self.clock, inputs, seeds) for inputs in points]
        # A derivative may call this long after `simulate` has returned.
        with devices.confined(self.backend):
            return run_anywhere(jobs, self.backend, self.from_gpu)


def _warn_if_idle(policy: BasePolicy, result: BaseResult) -> None:
    """Warn of runs that served nothing, since their delay of 0 looks like the best of all."""
    idle = result.idle_runs()
    if idle:
        warnings.warn(
            f"{type(policy).__name__} {result.catalogue.work} nothing in {idle} of "
            f"{len(result.seed)} runs. Such a run has no delays, and reports them as 0. "
            f"{result.why_idle}",
            stacklevel=3,
        )


def simulate(
    scenario: World,
    policy: BasePolicy,
    *,
    slots: int,
    seeds: int = 1,
    seed: int | Array = 0,
    warmup: int | str = 0,
    matcher: Matcher = "auction",
    record: bool = False,
    percentiles: bool = False,
    measures: Sequence[Measure] = (),
    backend: str = "auto",
    window: int = WINDOW,
    gradient: str = "difference",
    step: float | Mapping[str, float] | None = None,
    directions: int = DIRECTIONS,
) -> Any:
    """Run a policy in a scenario, once for each seed. This works under `jit`, `vmap` and `grad`.

    Inside `with jax.disable_jit():` it plays the slots one by one in Python. The policy's methods
    then get plain values, so `print` and `breakpoint` work in them. Keep such a run short.

    Args:
        scenario: The network and its traffic, from `todg_jax.scenario`.
        policy: What decides in each slot. It must be a policy of the scenario's model.
        slots: The length of each run, warm-up included.
        seeds: The number of runs.
        seed: The first run's seed. Run i depends only on `seed + i`.
        warmup: Slots at the start that the measures leave out, or "auto" for each run's own.
        matcher: "auction", "hungarian", "distributed", a `Distributed`, or a function from
            weights (N, L) to each device's channel (N,), or -1.
        record: Also return the `history` of every slot.
        percentiles: Also measure the distribution of delays, and each device's longest.
        measures: Your own, which become attributes of the result.
        backend: "serial" on the CPU's cores, "batched" on JAX's default device, or "auto" for the
            one that should finish first.
        window: The rows of the model's tables, such as the slots of the longest wait that can be
            followed. It grows by itself, except under `jit` or `vmap`; see `Result.check`.
        gradient: How slopes are estimated: "difference", or "random" for many parameters.
        step: How far a parameter moves each way for a slope: one number, or some by name.
        directions: The pairs of simulations that gradient="random" spends.

    Returns:
        The model's `Result`, with an attribute for each measure and the seeds on its first axis.

    >>> import todg_jax as todg
    >>> scenario = todg.scenario("paper", devices=9, channels=4, servers=2)
    >>> simulate(scenario, todg.TODG(), slots=50, seeds=3, seed=10).seed.tolist()
    [10, 11, 12]
    """
    with devices.off_gpus():
        job = make_job(
            scenario,
            policy,
            seed_range(seed, seeds),
            slots=slots,
            warmup=warmup,
            matcher=matcher,
            record=record,
            percentiles=percentiles,
            window=window,
            measures=measures,
        )
    runner = Runner(job.program, job.clock, one_of("backend", backend, BACKENDS))
    estimator = Estimator.of(gradient, step, directions)
    if is_traced((job.inputs, job.seeds)):
        # The speeds are still known here, unless the caller traces them.
        inputs = job.inputs._replace(scenario=job.inputs.scenario.paced())
        with devices.confined(backend):
            return differentiable(runner, estimator, as_arrays(inputs), job.seeds)
    (result,) = runner([job.inputs], job.seeds)
    # Inside a caller's `jit` the result is traced, even if no input is.
    if is_traced(result.fault):
        return result
    # These arrays are tied to no device. JAX moves them to a GPU when they are used there.
    with devices.off_gpus():
        result = jax.device_put(checked([job], [result])[0])
    if not is_traced((job.inputs, result)):
        model_of(scenario).warn_of(job, result)
        _warn_if_idle(policy, result)
    return result
