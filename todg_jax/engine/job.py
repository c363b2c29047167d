"""A checked request for some runs."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from todg_jax._checks import is_traced, one_of, whole
from todg_jax._tracing import is_key
from todg_jax.core.job import Clock, Inputs, Job, Program
from todg_jax.core.measure import Measure
from todg_jax.core.model import model_of, require_policy_of
from todg_jax.core.policy import BasePolicy
from todg_jax.core.spelling import warn_of_misspelling
from todg_jax.matching.matchers import Matcher, Solvers, solver
from todg_jax.world.world import World

WINDOW = 2048
"""The rows of a model's tables, unless the user asks for another number."""
SHORTEST_WINDOW = 4
"""This is the least power of two with room for a wait beside the spare rows."""
LONGEST_WINDOW = 2**30
"""This is the greatest power of two that an int32 holds."""
_SPARE_ROWS = 3
"""A ledger needs so many rows beyond the longest wait."""
MOST_SEEDS = 10_000_000
BACKENDS = ("auto", "serial", "batched")


def checked_window(window: int) -> int:
    """Check a window, and round it up to a power of two so that few programs are compiled."""
    return 1 << (whole("window", window, SHORTEST_WINDOW, LONGEST_WINDOW) - 1).bit_length()


def window_for(wait: int) -> int:
    """Return a window that follows a wait of so many slots, or else the longest one."""
    return checked_window(min(wait + _SPARE_ROWS, LONGEST_WINDOW))


def seed_range(seed: int | Array, seeds: int) -> np.ndarray | Array:
    """Check the arguments, and return `seed + i` for each i below `seeds`."""
    offsets = np.arange(whole("seeds", seeds, 1, MOST_SEEDS), dtype=np.uint32)
    if is_key(seed):
        raise ValueError(
            "seed must be a whole number, not a PRNG key; jax.random.randint(key, (), 0, 2**30) "
            "makes one"
        )
    if not is_traced(seed):
        return offsets + np.uint32(whole("seed", seed, 0))
    if jnp.shape(seed) or not jnp.issubdtype(jnp.result_type(seed), jnp.integer):
        raise ValueError("seed must be one whole number")
    return offsets + jnp.asarray(seed).astype(jnp.uint32)


def make_job(
    scenario: World,
    policy: BasePolicy,
    seeds: np.ndarray | Array,
    *,
    slots: int,
    warmup: int | str = 0,
    matcher: Matcher = "auction",
    record: bool = False,
    percentiles: bool = False,
    window: int = WINDOW,
    measures: Sequence[Measure] = (),
) -> Job:
    """Check a simulation's arguments, without running it."""
    require_policy_of(model_of(scenario), policy)
    if not isinstance(measures, list | tuple) or not all(isinstance(m, Measure) for m in measures):
        raise ValueError(
            f"measures must be a list of todg_jax.Measure objects, got {measures!r:.60}"
        )
    warn_of_misspelling(policy, model_of(scenario).policy_type)
    for measure in measures:
        warn_of_misspelling(measure, Measure)
    if np.ndim(percentiles):
        raise ValueError("percentiles must be True or False; delay_histogram gives any other level")
    finds_warmup = isinstance(warmup, str)
    if finds_warmup:
        one_of("warmup", warmup, ["auto"])
        warmup = 0
    slots = whole("slots", slots)
    warmup = whole("warmup", warmup, 0)
    if warmup >= slots:
        raise ValueError(f"warmup must be below slots ({slots}), got {warmup}; raise slots")
    scenario.require_slots(slots)
    # Making a solver is what checks a matcher.
    solver(matcher, scenario.servers, Solvers())
    scenario.require_policy(policy)
    recorded_slots = slots if record else 0
    window = checked_window(window)
    program = Program(matcher, window, bool(percentiles), recorded_slots, finds_warmup)
    clock = Clock(slots, warmup, whole("delta", getattr(policy, "delta", 1)))
    return Job(program, clock, Inputs(scenario, policy.for_compilation(), tuple(measures)), seeds)
