"""Which stretches of slots can stand for a whole scenario, if any can.

A standard error says nothing of what a sample never met, such as a rare burst or the good hour of
a trace. So this reads the scenario's own description. A sample must hold every record from end to
end, and must meet every random state many times.
"""

import math
from typing import NamedTuple

import numpy as np

from todg_jax.fluid.bounds import sampling
from todg_jax.fluid.scenario import Scenario
from todg_jax.world.processes import OnOff, Poisson, Process, Trace, Uniform
from todg_jax.world.radio import Fading

_SLOTS = 1536
_STRETCHES = 6
"""A sample usually has `_SLOTS` in all, from so many separate runs."""
_DEADLINES_IN_A_STRETCH = 8
"""A deadline at each end of a stretch does not count, so three quarters of it do."""
_MOST_RECORDED_SLOTS = 3 * _SLOTS
"""A record is sampled whole, and one that needs more slots than this would take too long."""
_MEETINGS = 24
"""A sample must meet each state about so often, for its mean to be near enough to normal."""


class Sample(NamedTuple):
    """Stretches of separate runs, each from slot 0."""

    stretches: int
    length: int
    seam: int
    """The slots at each end of a stretch that do not count."""
    exact: bool
    """Whether these slots are all that the scenario can do, so that there is no luck in them."""


def _is_random(part: Process) -> bool:
    if isinstance(part, Trace):
        return part.shifted
    return isinstance(part, Uniform | Poisson | OnOff | Fading)


def _slots_per(rate: float) -> float:
    """Return the mean slots between events that have a rate, which may be 0."""
    if rate > 0:
        return 1 / rate
    return math.inf


def slots_between_meetings(scenario: Scenario) -> float:
    """Estimate how long the world takes to come back to its rarest state, in its slowest cell."""
    memories = [1.0]
    # Each process that is sometimes off has a cycle, and is on for a share of it.
    cycles = []
    shares = []
    for part in sampling.parts(scenario):
        if isinstance(part, Fading):
            # The power of a gain is correlated by the square of the gain's own correlation.
            memories.append(_slots_per(1 - float(np.max(part.correlation)) ** 2))
        if isinstance(part, OnOff):
            cycle = np.asarray(part.mean_on + part.mean_off)
            cycles.append(float(cycle.max()))
            shares.append(float(np.min(part.mean_on / cycle)))
        if isinstance(part, Poisson):
            rates = np.asarray(part.rate, float)
            share = -math.expm1(-rates.min(where=rates > 0, initial=math.inf))
            cycles.append(1 / share)
            shares.append(share)
    if cycles:
        # Data may move only while all are on. Such a time starts when one joins all the others.
        pairs = zip(cycles, shares, strict=True)
        starts = sum(math.prod(shares) / share / cycle for cycle, share in pairs)
        memories.append(_slots_per(starts))
    return max(memories + cycles)


def _of_records(scenario: Scenario, least_length: int) -> Sample | None:
    """Choose stretches that each hold all of a scenario's traces, tracks or replayed arrays."""
    parts = sampling.parts(scenario)
    if scenario.horizon is not None:
        if any(isinstance(part, Trace) and part.shifted for part in parts):
            return None
        laps = 1
        length = scenario.horizon
    else:
        period = sampling.period(scenario, whole=True)
        laps = math.ceil(least_length / period)
        length = laps * period
    exact = not any(map(_is_random, parts))
    count = 1 if exact else _STRETCHES
    # A record's best slot comes once in a lap, and what meets it there is a matter of luck.
    if not exact and count * laps * scenario.devices < _MEETINGS:
        return None
    if count * length > _MOST_RECORDED_SLOTS:
        return None
    return Sample(count, length, seam=0, exact=exact)


def covering_sample(scenario: Scenario, deadline: int) -> Sample | None:
    """Choose stretches whose bound for a deadline holds for the whole scenario, if any can."""
    changes_for_good = scenario.horizon is None and bool(sampling.ends(scenario))
    if changes_for_good or sampling.is_unknown(scenario, sampling.parts(scenario)):
        return None
    length = max(_SLOTS // _STRETCHES, _DEADLINES_IN_A_STRETCH * deadline)
    sample: Sample | None
    if scenario.horizon is None and sampling.period(scenario, whole=True) == 1:
        # Next to a seam, the slots on the other side belong to another run.
        sample = Sample(max(2, _SLOTS // length), length, seam=deadline, exact=False)
    else:
        sample = _of_records(scenario, length)
    if sample is None or sample.length < 2 * deadline:
        return None
    needed = _MEETINGS * slots_between_meetings(scenario)
    if not sample.exact and needed > min(sample.stretches * sample.length, _SLOTS):
        return None
    return sample
