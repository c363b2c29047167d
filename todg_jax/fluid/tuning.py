"""Choosing TODG's epsilon and zeta for the most utility within a delay target.

Utility has several ridges in zeta, so a coarse scan picks the start. optax then climbs along the
target's boundary. The search works on the logarithms of both parameters and of the delay.
Its runs are short and start with empty queues, so each choice is checked in the steady state.
"""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from todg_jax._checks import amount, is_traced, one_of, shaped, whole
from todg_jax.analysis.limits import MOST_STEPS, require_room
from todg_jax.analysis.statistics import half_width, standard_error
from todg_jax.engine.job import MOST_SEEDS, make_job, seed_range
from todg_jax.engine.placement import run_jobs
from todg_jax.fluid.bounds import sampling
from todg_jax.fluid.bounds.coverage import slots_between_meetings
from todg_jax.fluid.network import network_of
from todg_jax.fluid.policies.guarantees import SHORTEST_DEADLINE
from todg_jax.fluid.policies.todg import TODG
from todg_jax.fluid.result import Result
from todg_jax.fluid.scenario import Scenario
from todg_jax.gradients.steps import RELATIVE_STEP
from todg_jax.matching.matchers import Matcher

_MEASURES = ("delay_mean", "delay_max", "delay_bound")
_CHECK_SEEDS, _FRESH_SEEDS, _TRIES = 8, 16, 3
_POINTS_AT_ONCE = 32
"""About the most that the scan simulates together."""
_SETTLING_DELAYS = 25
_SETTLING_RUNS = 8
"""A first warm-up lasts so many times the target, but at most so many of the search's runs."""
_SETTLED_DRIFT = 0.01
_MOST_SETTLING_SLOTS = 2**18
_LOWERINGS = 12
"""The times that epsilon may be lowered to meet the target in the steady state."""


class TargetMissed(UserWarning):
    """No setting that was tried meets the target."""


class Tuned(NamedTuple):
    """The chosen policy, and how it does on seeds that played no part in choosing it."""

    policy: TODG
    met: bool
    measure: str
    target: float
    delay: float
    """The mean of `measure` over the fresh seeds; for `delay_max`, its largest value. It is that
    of `result` or that of the steady state, whichever is longer."""
    result: Result
    """The runs on the fresh seeds."""
    slots_simulated: int

    def __repr__(self) -> str:
        utility = self.result.utility
        verdict = "meets the target" if self.met else "is the nearest found: cannot meet the target"
        return (
            f"epsilon {self.policy.epsilon:.4g}, zeta {self.policy.zeta:.4g} {verdict} of "
            f"{self.target:g}\n"
            f"on {len(utility)} fresh seeds: utility {utility.mean():.4g} "
            f"+-{half_width(utility):.1g}, "
            f"{self.measure} {self.delay:.4g}\n{self.slots_simulated:,} slots were simulated"
        )


class _Steady(NamedTuple):
    """The delay of long runs after a warm-up."""

    delay: float
    spread: float
    """How far it may be off on other seeds."""
    settled: bool
    """Whether it has stopped growing, or the policy's guarantee keeps it within the target."""


def _settling_slots(scenario: Scenario, target: float, slots: int, longest: int) -> int:
    """The length of the first runs that look for the steady state, of which half is warm-up."""
    measured = [slots, min(_SETTLING_DELAYS * target, _SETTLING_RUNS * slots)]
    # The measured half holds a whole trace and the slowest spell, unless that is far too long.
    for cycle in sampling.period(scenario, whole=True), slots_between_meetings(scenario):
        if 2 * cycle <= longest:
            measured.append(cycle)
    return min(2 * int(max(measured)), longest)


class _Search:
    """Simulates points (log epsilon, log zeta), and remembers the best."""

    def __init__(
        self, scenario: Scenario, measure: str, target: float, delta: int, options: dict[str, Any]
    ) -> None:
        self.scenario, self.measure, self.target = scenario, measure, target
        self.delta, self.options, self.slots = delta, options, 0
        network = network_of(scenario)
        self.arrival = max(float(network.arrival_max.max()), 1e-30)
        self.least = float(network.unit) or self.arrival
        # What can reach a VM in a slot is set by the links, or by the load if they are far faster.
        burst = max(float(network.inflow_max), self.arrival)
        self.inflow = min(burst, self.arrival * max(scenario.devices, scenario.channels))
        self.usual = np.log(self.inflow / float(network.utility.beta))
        self.limits = [
            [self.usual + np.log(self.least / self.inflow) - 4, -np.inf],
            [self.usual + 6, np.log(8 * burst)],
        ]
        self.guaranteed = None
        if target >= SHORTEST_DEADLINE:
            safe = TODG.for_deadline(scenario, min(target // 1, 2**24))
            self.guaranteed = np.log(np.maximum(np.array([safe.epsilon, safe.zeta]), 1e-30))
        self.tried: list[tuple[float, float, np.ndarray]] = []
        self.longest = scenario.horizon or max(_MOST_SETTLING_SLOTS, 2 * options["slots"])
        self.settling = _settling_slots(scenario, target, options["slots"], self.longest)

    def policy(self, point: np.ndarray) -> TODG:
        return TODG(np.exp(point[0]), self.delta, np.exp(point[1]))

    def clipped(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, self.limits[0], self.limits[1])

    def run(
        self, points: Sequence[np.ndarray] | np.ndarray, seeds: np.ndarray, **changes: Any
    ) -> list[Result]:
        options = self.options | changes
        self.slots += len(points) * len(seeds) * options["slots"]
        return run_jobs([make_job(self.scenario, self.policy(p), seeds, **options) for p in points])

    def steady(self, point: np.ndarray, seeds: np.ndarray) -> _Steady:
        """Double the length of some runs until their second halves settle or miss the target."""
        slots = self.settling
        while True:
            (result,) = self.run([point], seeds, slots=slots, warmup=slots // 2)
            delay = self.delay(result)
            drift = result.delay_drift
            settled = bool(
                drift.mean() <= max(_SETTLED_DRIFT, float(standard_error(drift)))
                or result.delay_bound.max() <= self.target
                or slots == self.scenario.horizon
            )
            if settled or delay > self.target or slots == self.longest:
                return _Steady(delay, self.spread(result), settled)
            slots = min(2 * slots, self.longest)

    def spread(self, result: Result) -> float:
        values = getattr(result, self.measure)
        return float(values.std() if self.measure == "delay_max" else standard_error(values))

    def delay(self, result: Result) -> float:
        """The delay that is held to the target. Serving nothing does not meet it."""
        values = getattr(result, self.measure)
        if not result.served.any():
            return np.inf
        return float(values.max() if self.measure == "delay_max" else values.mean())

    def probe(self, points: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's utility, and log(delay / target)."""
        results = self.run(points, seeds)
        utility = np.array([result.utility.mean() for result in results], float)
        excess = np.log([min(self.delay(result), 1e9) / self.target for result in results])
        self.tried += zip(np.maximum(excess, 0), -utility, points, strict=True)
        return utility, excess

    def best(self) -> np.ndarray:
        """The point of most utility within the target, or else the one nearest to it."""
        return min(self.tried, key=lambda trial: trial[:2])[2]


def _scan(search: _Search, seeds: np.ndarray) -> None:
    """For a range of zeta, move epsilon towards the target. Delay is about linear in it."""
    usual = np.geomspace(0.03, 4, 12) * search.arrival
    small = np.geomspace(
        0.03 * search.least, usual[0], int(np.log2(search.arrival / search.least)), False
    )
    zetas = np.log([*small, *usual, *np.geomspace(usual[-1], 4 * search.inflow, 3)[1:]])
    points = np.stack([np.full_like(zetas, search.usual), zetas], 1)
    for _ in range(4):
        excess = search.probe(points, seeds)[1]
        points = search.clipped(points - np.clip(1.2 * excess + 0.03, -1.5, 2)[:, None] * [1, 0])
    if search.guaranteed is not None:
        search.probe(search.guaranteed[None], seeds)


def _climb(search: _Search, seeds: np.ndarray, steps: int) -> None:
    """Adam on the utility's slope along the boundary, with a Newton step back to it."""
    import optax

    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, steps, 0.1), b1=0.3, b2=0.8)
    point = search.best()
    memory = optimiser.init(point)
    around = RELATIVE_STEP * np.concatenate([np.eye(2), -np.eye(2)])
    for _ in range(steps):
        utility, excess = search.probe(point + around, seeds)
        uphill, outward = ((v[:2] - v[2:]) / (2 * RELATIVE_STEP) for v in (utility, excess))
        back = outward / max(outward @ outward, 1e-2)
        if excess.mean() > -RELATIVE_STEP:
            uphill = uphill - max(uphill @ outward, 0) * back
        step, memory = optimiser.update(-uphill, memory)
        overshoot = max(excess.mean() + outward @ np.asarray(step), 0)
        point = search.clipped(point + np.asarray(step) - np.clip(overshoot * back, -0.3, 0.3))


def _lowered(search: _Search, seeds: np.ndarray) -> np.ndarray:
    """The best point, with the epsilon at which the steady state is near the target.

    Short runs favour an epsilon so great that their queues never fill.
    """
    point = search.best()
    for _ in range(_LOWERINGS):
        steady = search.steady(point, seeds)
        excess = np.log(steady.delay / search.target)
        if np.isinf(excess):
            break
        if steady.settled and excess <= RELATIVE_STEP:
            return point - [max(excess, 0), 0]
        # A delay that is still growing understates how far epsilon is off.
        point = point - [excess if steady.settled else max(excess, np.log(2)), 0]
    return search.best()


def _candidates(search: _Search, seeds: np.ndarray) -> Iterator[np.ndarray]:
    """The best point won on few seeds, partly by luck. These retreat from it, with a margin."""
    start = _lowered(search, seeds)
    for retreat in (0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.2):
        point = start + retreat * np.array([-1, retreat])
        steady = search.steady(point, seeds)
        if steady.settled and steady.delay + 2.5 * steady.spread <= search.target:
            yield point


def tune(
    scenario: Scenario,
    target: float,
    measure: str = "delay_mean",
    *,
    delta: int = 1,
    slots: int = 2000,
    seeds: int = 2,
    seed: int = 0,
    warmup: int | str = 0,
    steps: int = 20,
    matcher: Matcher = "auction",
) -> Tuned:
    """The TODG of most `utility` whose `measure` of delay is at most `target` slots.

    `measure` is "delay_mean", "delay_max" (the worst observed) or "delay_bound" (the guarantee).
    The target must hold on fresh seeds, both in runs of `slots` and in the steady state. A choice
    that misses it gives way to a safer one, and at last to that of `TODG.for_deadline`. If none
    meets it, `met` is False and a warning says so.
    """
    if not isinstance(scenario, Scenario) or is_traced((scenario, target)):
        raise ValueError("tune needs a Scenario, and cannot run under jit, vmap or grad")
    shaped("target", target)
    target, measure = amount("target", target, positive=True), one_of("measure", measure, _MEASURES)
    options = {"slots": whole("slots", slots), "warmup": warmup, "matcher": matcher}
    steps = whole("steps", steps, 1, MOST_STEPS)
    seeds = whole("seeds", seeds, 1, MOST_SEEDS)
    example = make_job(scenario, TODG(), seed_range(seed, 1), **options)  # type: ignore[arg-type]
    require_room("this search", example, _POINTS_AT_ONCE, seeds, "use fewer seeds")
    search = _Search(scenario, measure, target, delta, options)
    every = seed_range(seed, seeds + _CHECK_SEEDS + (_TRIES + 1) * _FRESH_SEEDS)
    training, checking, fresh = np.split(every, [seeds, seeds + _CHECK_SEEDS])
    _scan(search, training)
    _climb(search, training, steps)
    last_resort = search.best() if search.guaranteed is None else search.guaranteed
    points = itertools.chain(itertools.islice(_candidates(search, checking), _TRIES), [last_resort])
    for point, own in zip(points, fresh.reshape(-1, _FRESH_SEEDS), strict=False):
        (result,) = search.run([point], own)
        steady = search.steady(point, own)
        delay = max(search.delay(result), steady.delay)
        met = steady.settled and delay <= target
        if met:
            break
    if not met:
        nearest = f"{delay:.4g}" if steady.settled else f"{delay:.4g} and does not settle"
        warnings.warn(
            f"cannot meet {measure} <= {target:g}; the nearest found is {nearest}",
            TargetMissed,
            stacklevel=2,
        )
    return Tuned(search.policy(point), met, measure, target, delay, result, search.slots)
