"""Choosing TODG's epsilon and zeta for the most utility within a delay target.

Utility has several ridges in zeta, so a coarse scan picks the start. optax then climbs along the
target's boundary. The search works on the logarithms of both parameters and of the delay.
Its runs are short and start with empty queues, so each choice is checked in the steady state.
"""

import itertools
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from todg_jax._checks import amount, one_of, shaped, whole
from todg_jax.analysis.limits import MOST_STEPS, require_room
from todg_jax.analysis.statistics import half_width, standard_error
from todg_jax.engine.job import MOST_SEEDS, make_job, seed_range
from todg_jax.engine.placement import run_jobs
from todg_jax.fluid.bounds import sampling
from todg_jax.fluid.bounds.coverage import slots_between_meetings
from todg_jax.fluid.network import network_of
from todg_jax.fluid.only import require_fluid
from todg_jax.fluid.policies.guarantees import SHORTEST_DEADLINE
from todg_jax.fluid.policies.todg import TODG
from todg_jax.fluid.result import Result
from todg_jax.fluid.scenario import Scenario
from todg_jax.gradients.steps import RELATIVE_STEP
from todg_jax.matching.matchers import Matcher

_MEASURES = ("delay_mean", "delay_max", "delay_bound")
_CHECK_SEEDS = 8
"""A choice is checked in the steady state on so many seeds, before it meets fresh ones."""
_FRESH_SEEDS = 16
_TRIES = 3
"""So many choices may miss the target on fresh seeds before the guaranteed one is taken."""
_RETREATS = (0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.2)
"""How far the logarithm of epsilon falls in ever safer choices. That of zeta gains the square."""
_MARGIN = 2.5
"""A choice must meet the target by so many times the spread of its delay."""
_SCAN_ROUNDS = 4
_TINY = 1e-30
"""This stands for 0 where a logarithm is taken."""
_POINTS_AT_ONCE = 32
"""About the most that the scan simulates together."""
_SETTLING_DELAYS = 25
_SETTLING_RUNS = 8
"""A first warm-up lasts so many times the target, but at most so many of the search's runs."""
_SETTLED_DRIFT = 0.01
"""A mean delay that grows by less than this share within a run has settled."""
_MOST_SETTLING_SLOTS = 2**18
_LOWERINGS = 12
"""The times that epsilon may be lowered to meet the target in the steady state."""


class TargetMissed(UserWarning):
    """No setting that was tried meets the target."""


class Tuned(NamedTuple):
    """The chosen policy, and how it does on seeds that played no part in choosing it."""

    policy: TODG
    """TODG with the chosen epsilon and zeta."""
    met: bool
    """Whether `delay` is within the target."""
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


class _Probe(NamedTuple):
    """A point that has been simulated."""

    miss: float
    """How far log(delay / target) is above 0."""
    utility: float
    point: np.ndarray


class _Search:
    """Simulates points (log epsilon, log zeta), and remembers the best."""

    def __init__(
        self, scenario: Scenario, measure: str, target: float, delta: int, options: dict[str, Any]
    ) -> None:
        self.scenario = scenario
        self.measure = measure
        self.target = target
        self.delta = delta
        self.options = options
        self.slots_simulated = 0
        self.tried: list[_Probe] = []
        self.most_slots = scenario.horizon or max(_MOST_SETTLING_SLOTS, 2 * options["slots"])

    def policy(self, point: np.ndarray) -> TODG:
        """Return the policy for which a point stands."""
        return TODG(epsilon=np.exp(point[0]), delta=self.delta, zeta=np.exp(point[1]))

    def run(self, points: Iterable[np.ndarray], seeds: np.ndarray, **changes: Any) -> list[Result]:
        """Simulate some points, with any changes to the options."""
        options = self.options | changes
        jobs = [make_job(self.scenario, self.policy(point), seeds, **options) for point in points]
        self.slots_simulated += len(jobs) * len(seeds) * options["slots"]
        return run_jobs(jobs)  # type: ignore[return-value]

    def _settling_slots(self) -> int:
        """Choose the length of the first runs that look for the steady state. Half is warm-up."""
        slots = self.options["slots"]
        measured = max(slots, min(_SETTLING_DELAYS * self.target, _SETTLING_RUNS * slots))
        # The measured half holds a whole trace and the slowest spell, unless that is far too long.
        for cycle in sampling.period(self.scenario, True), slots_between_meetings(self.scenario):
            if 2 * cycle <= self.most_slots:
                measured = max(measured, cycle)
        return min(2 * int(measured), self.most_slots)

    def steady(self, point: np.ndarray, seeds: np.ndarray) -> _Steady:
        """Double the length of some runs until their second halves settle or miss the target."""
        slots = self._settling_slots()
        while True:
            (result,) = self.run([point], seeds, slots=slots, warmup=slots // 2)
            delay, spread = self.delay(result)
            drift = result.delay_drift
            settled = bool(
                drift.mean() <= max(_SETTLED_DRIFT, float(standard_error(drift)))
                or result.delay_bound.max() <= self.target
                or slots == self.scenario.horizon
            )
            if settled or delay > self.target or slots == self.most_slots:
                return _Steady(delay, spread, settled)
            slots = min(2 * slots, self.most_slots)

    def delay(self, result: Result) -> tuple[float, float]:
        """Return the delay that is held to the target, and how far it may be off on other seeds."""
        values = getattr(result, self.measure)
        # Serving nothing has no delay, but does not meet the target.
        if not result.served.any():
            return np.inf, 0.0
        if self.measure == "delay_max":
            return float(values.max()), float(values.std())
        return float(values.mean()), float(standard_error(values))

    def probe(self, points: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's utility, and its excess: log(delay / target)."""
        results = self.run(points, seeds)
        utility = np.array([result.utility.mean() for result in results], float)
        # An infinite delay is cut, so that differences of the excess are numbers.
        excess = np.log([min(self.delay(result)[0], 1e9) / self.target for result in results])
        self.tried += map(_Probe, np.maximum(excess, 0), utility, points)
        return utility, excess

    def best(self) -> np.ndarray:
        """Return the point of most utility within the target, or else the one nearest to it."""
        return min(self.tried, key=lambda probe: (probe.miss, -probe.utility)).point


class _Region(NamedTuple):
    """Where the search looks. It follows the scenario's own scales."""

    starts: np.ndarray
    """The points from which the scan begins: a range of zeta, at one usual epsilon."""
    low: list[float]
    high: list[float]

    @classmethod
    def of(cls, scenario: Scenario) -> "_Region":
        network = network_of(scenario)
        arrival = max(float(network.arrival_max.max()), _TINY)
        least = float(network.unit) or arrival
        # What can reach a VM in a slot is set by the links, or by the load if they are far faster.
        burst = max(float(network.inflow_max), arrival)
        inflow = min(burst, arrival * max(scenario.devices, scenario.channels))
        # At this epsilon a queue holds about one slot's inflow before it drops.
        usual = np.log(inflow / float(network.utility.beta))
        # Most zetas are near the arrivals. A few reach down to the least rate or up to the inflow.
        middle = np.geomspace(0.03, 4, 12) * arrival
        small = np.geomspace(0.03 * least, middle[0], int(np.log2(arrival / least)), endpoint=False)
        large = np.geomspace(middle[-1], 4 * inflow, 3)[1:]
        zetas = np.log([*small, *middle, *large])
        return cls(
            starts=np.stack([np.full_like(zetas, usual), zetas], 1),
            low=[usual + np.log(least / inflow) - 4, -np.inf],
            high=[usual + 6, np.log(8 * burst)],
        )


def _guaranteed(scenario: Scenario, target: float) -> np.ndarray | None:
    """Return the point whose guarantee meets the target, if there is one."""
    if target < SHORTEST_DEADLINE:
        return None
    # Up to 2**24, float32 holds every whole number.
    safe = TODG.for_deadline(scenario, min(target // 1, 2**24))
    return np.log(np.maximum(np.array([safe.epsilon, safe.zeta]), _TINY))


def _scan(search: _Search, region: _Region, seeds: np.ndarray) -> None:
    """For a range of zeta, move epsilon towards the target."""
    points = region.starts
    for _ in range(_SCAN_ROUNDS):
        _, excess = search.probe(points, seeds)
        # Delay grows a little slower than epsilon, and the aim is just inside the target.
        fall = np.clip(1.2 * excess + 0.03, -1.5, 2)
        points = np.clip(points - fall[:, None] * [1, 0], region.low, region.high)


def _climb(search: _Search, region: _Region, seeds: np.ndarray, steps: int) -> None:
    """Take Adam's steps up the utility along the boundary, each with a Newton step back to it."""
    import optax

    # There are only a few steps, so Adam must soon forget the earlier slopes.
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, steps, 0.1), b1=0.3, b2=0.8)
    point = search.best()
    memory = optimiser.init(point)
    around = RELATIVE_STEP * np.concatenate([np.eye(2), -np.eye(2)])
    for _ in range(steps):
        utility, excess = search.probe(point + around, seeds)
        uphill = (utility[:2] - utility[2:]) / (2 * RELATIVE_STEP)
        outward = (excess[:2] - excess[2:]) / (2 * RELATIVE_STEP)
        # This move changes the excess by 1. Where the delay is flat, it is kept from being huge.
        across = outward / max(outward @ outward, 1e-2)
        # At the boundary, only the part of the slope that does not lead out is followed.
        if excess.mean() > -RELATIVE_STEP:
            uphill = uphill - max(uphill @ outward, 0) * across
        step, memory = optimiser.update(-uphill, memory)
        overshoot = max(excess.mean() + outward @ np.asarray(step), 0)
        back = np.clip(overshoot * across, -0.3, 0.3)
        point = np.clip(point + np.asarray(step) - back, region.low, region.high)


def _lowered(search: _Search, seeds: np.ndarray) -> np.ndarray:
    """Return the best point, with the epsilon at which the steady state is near the target.

    Short runs favour an epsilon so great that their queues never fill.
    """
    point = search.best()
    for _ in range(_LOWERINGS):
        steady = search.steady(point, seeds)
        excess = np.log(steady.delay / search.target)
        if np.isinf(excess):
            break
        if not steady.settled:
            # A delay that is still growing understates how far epsilon is off.
            excess = max(excess, np.log(2))
        point = point - [max(excess, 0), 0]
        if excess <= RELATIVE_STEP:
            return point
    return search.best()


def _candidates(search: _Search, seeds: np.ndarray) -> Iterator[np.ndarray]:
    """Yield ever safer retreats from the best point, which won on few seeds and partly by luck."""
    start = _lowered(search, seeds)
    for retreat in _RETREATS:
        point = start + retreat * np.array([-1, retreat])
        steady = search.steady(point, seeds)
        if steady.settled and steady.delay + _MARGIN * steady.spread <= search.target:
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
    """Find the `TODG` of most `utility` whose delay is within a target, in the fluid model.

    The target must hold on fresh seeds, both in runs of `slots` and in the steady state. A choice
    that misses it gives way to a safer one, and at last to that of `TODG.for_deadline`. If none
    meets it, `met` is False and a warning says so.

    Args:
        target: The longest delay that is allowed, in slots.
        measure: "delay_mean", "delay_max" (the worst observed) or "delay_bound" (the guarantee).
        delta: The slots between two matchings. It is not tuned.
        seeds: The runs behind each estimate of the search.
        steps: Those of the optimiser, after a coarse scan.
        slots, seed, warmup, matcher: As for `simulate`.

    >>> import todg_jax as todg
    >>> scenario = todg.scenario("paper", devices=9, channels=4, servers=2)
    >>> tuned = todg.tune(scenario, target=8, slots=200, steps=2)
    >>> tuned.met, tuned.delay <= 8
    (True, True)
    """
    reason = "it chooses the epsilon and zeta of TODG, a fluid policy; use train for other policies"
    require_fluid("tune", scenario, reason, target)
    shaped("target", target)
    target = amount("target", target, positive=True)
    measure = one_of("measure", measure, _MEASURES)
    options: dict[str, Any] = {"slots": whole("slots", slots), "warmup": warmup, "matcher": matcher}
    steps = whole("steps", steps, 1, MOST_STEPS)
    seeds = whole("seeds", seeds, 1, MOST_SEEDS)
    example = make_job(scenario, TODG(), seed_range(seed, 1), **options)
    require_room("this search", example, _POINTS_AT_ONCE, seeds, "use fewer seeds")
    all_seeds = seed_range(seed, seeds + _CHECK_SEEDS + (_TRIES + 1) * _FRESH_SEEDS)
    searching, checking, fresh = np.split(all_seeds, [seeds, seeds + _CHECK_SEEDS])

    search = _Search(scenario, measure, target, delta, options)
    region = _Region.of(scenario)
    guaranteed = _guaranteed(scenario, target)
    _scan(search, region, searching)
    if guaranteed is not None:
        search.probe(guaranteed[None], searching)
    _climb(search, region, searching, steps)

    last_resort = search.best() if guaranteed is None else guaranteed
    points = itertools.chain(itertools.islice(_candidates(search, checking), _TRIES), [last_resort])
    # Each choice meets seeds of its own, since one that follows a miss is chosen by the last ones.
    for point, unseen in zip(points, fresh.reshape(-1, _FRESH_SEEDS), strict=False):
        (result,) = search.run([point], unseen)
        steady = search.steady(point, unseen)
        delay = max(search.delay(result)[0], steady.delay)
        met = steady.settled and delay <= target
        if met:
            break
    else:
        message = f"cannot meet {measure} <= {target:g}; the nearest found is {delay:.4g}"
        if not steady.settled:
            message += " and does not settle"
        warnings.warn(message, TargetMissed, stacklevel=2)
    return Tuned(search.policy(point), met, measure, target, delay, result, search.slots_simulated)
