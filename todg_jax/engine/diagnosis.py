"""Finding the method, the field and the slot in which a user's policy spoilt a run.

A run only notes that it has failed, which costs it nothing. It is then played again up to the slot
of the failure, and that one slot is played with plain values, which can be looked at.
"""

import functools
import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from todg_jax._tracing import is_stepwise
from todg_jax._types import Flag, Tree, Whole
from todg_jax.core.examined import HOW_TO_LOOK, first_nan
from todg_jax.core.job import Clock, Inputs, Job, Program
from todg_jax.core.result import BaseResult, Fault
from todg_jax.core.spelling import is_built_in
from todg_jax.engine import devices
from todg_jax.engine.ready import ready
from todg_jax.engine.run import gains_nan, make_run
from todg_jax.engine.stepwise import PLAIN, play_examined

_OF_A_POLICY = Fault.NAN | Fault.CHOICE | Fault.MEMORY


@functools.partial(jax.jit, static_argnums=0)
def _play_until(
    program: Program, inputs: Inputs, seed: Whole, clock: Clock, stop: Whole
) -> tuple[Whole, Tree, Flag]:
    """Play until slot `stop` or a failure. Return the next slot, the state, and if it failed."""
    run = make_run(program, PLAIN, inputs, clock)
    first = run.opened(run.start(seed))

    def goes_on(carry: tuple[Whole, Tree, Flag]) -> Flag:
        now, _, failed = carry
        return (now < jnp.minimum(stop, run.end)) & ~failed

    def play(carry: tuple[Whole, Tree, Flag]) -> tuple[Whole, Tree, Flag]:
        now, state, _ = carry
        state, _ = run.step(state, now)
        failed = run.is_broken(state) | gains_nan(run.memory(first), run.memory(state))
        return now + 1, state, failed

    return lax.while_loop(goes_on, play, (jnp.int32(0), first, jnp.asarray(False)))


def _finding(job: Job, result: BaseResult) -> str | None:
    """Say what the policy did wrong in the first run that failed, if it was the policy."""
    policy = job.inputs.policy
    field = first_nan(type(policy).__name__, policy)
    if field:
        return f"{field} is NaN; give the policy a number there"
    # A stepwise run has looked at each slot already.
    if is_built_in(type(policy)) or is_stepwise():
        return None
    faults = np.asarray(result.fault) & _OF_A_POLICY.value
    spoilt = Fault.spoil(faults)
    seed = job.seeds[np.argmax(spoilt if spoilt.any() else faults)]
    inputs, clock = jax.device_put((job.inputs, job.clock))
    play_until = functools.partial(_play_until, job.program, inputs, seed, clock)
    after, _, failed = play_until(np.int32(np.iinfo(np.int32).max))
    if not failed:
        return None
    now = int(after) - 1
    _, state, _ = play_until(np.int32(now))
    with jax.disable_jit():
        run = make_run(job.program, PLAIN, inputs, clock)
        *_, finding = play_examined(run, state, now)
    if finding is None:
        return None
    return f"{finding}. This was in the run with seed {seed}. {HOW_TO_LOOK}"


def checked(jobs: Sequence[Job], results: Sequence[BaseResult]) -> list[BaseResult]:
    """Raise if a run has failed, with the cause in the policy if it lies there."""
    has_warned = False
    for job, result in zip(jobs, results, strict=True):
        faults = Fault.among(result.fault) & _OF_A_POLICY
        is_harmless = faults == Fault.MEMORY
        if faults and not (is_harmless and has_warned):
            with devices.off_gpus(), jax.core.eval_context():
                finding = _finding(ready([job])[0], result)
            if finding and not is_harmless:
                raise ValueError(finding)
            if finding:
                warnings.warn(finding, stacklevel=3)
                has_warned = True
        result.check()
    return list(results)
