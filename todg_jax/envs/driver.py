"""A model's `Run`, played one slot at a time. It is pure, and serves `step` and the environments.

The caller's actions reach the slot as a policy that lives for that one slot.
"""

import jax
import numpy as np

from todg_jax._checks import fits_in_memory
from todg_jax._loops import PLAIN_LOOPS, Loops
from todg_jax._types import Tree, Whole
from todg_jax.backends.serial.backend import Serial
from todg_jax.core.job import Clock, Inputs, Job, Program
from todg_jax.core.model import model_of
from todg_jax.core.policy import BasePolicy
from todg_jax.core.run import Run, Setup
from todg_jax.engine.memory import run_bytes
from todg_jax.matching.matchers import Solvers, solver
from todg_jax.world.world import World


def _job(scenario: World, policy: BasePolicy, window: int, slots: Whole | int) -> Job:
    """Describe one run that matches in every slot, and has no warm-up and no record."""
    program = Program("auction", window, percentiles=False, recorded_slots=0, finds_warmup=False)
    clock = Clock(slots, warmup=0, delta=1)
    return Job(program, clock, Inputs(scenario, policy, ()), seeds=np.zeros(1, np.uint32))


def require_room(scenario: World, window: int, remedy: str, link_tables: int = 0) -> None:
    """Refuse an episode that cannot fit in memory, before anything is allocated.

    It needs what one run of `simulate` does, and `link_tables` arrays with a number for each link.
    """
    job = _job(scenario, BasePolicy(), window, slots=1)
    links = scenario.devices * scenario.channels * scenario.servers
    table_bytes = links * jax.dtypes.canonicalize_dtype(float).itemsize
    size = run_bytes(job, Serial()) + link_tables * table_bytes
    fits_in_memory(f"an episode with a window of {window:,} slots", size, remedy)


def run_with(
    policy: BasePolicy,
    scenario: World,
    network: Tree,
    window: int,
    slots: Whole | int,
    loops: Loops = PLAIN_LOOPS,
) -> Run:
    """Return the scenario's run under a policy. Its `step` plays a slot from any state."""
    job = _job(scenario, policy, window, slots)
    solvers = loops if isinstance(loops, Solvers) else Solvers()
    setup = Setup(job.inputs, job.program, job.clock, loops, solver("auction", None, solvers))
    return model_of(scenario).run_type(setup, network)


def first_state(run: Run, seed: Whole) -> Tree:
    """Return the state before slot 0 of the world that `simulate` sees with this seed."""
    return run.opened(run.start(seed))
