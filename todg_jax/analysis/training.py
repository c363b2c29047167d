"""Fitting a policy's numbers on the real system, by antithetic perturbations."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from todg_jax._checks import amount, is_traced, one_of, shaped, whole
from todg_jax._types import Tree
from todg_jax._version import __version__
from todg_jax.analysis import scoring
from todg_jax.analysis.checkpoint import Progress, constants_of, optimizer_digest, resumed
from todg_jax.analysis.encoding import Encoding
from todg_jax.analysis.goals import UP
from todg_jax.analysis.limits import MOST_STEPS, require_room
from todg_jax.analysis.scoring import Objective
from todg_jax.analysis.statistics import half_width
from todg_jax.core import policy_file as stored
from todg_jax.core.job import Job
from todg_jax.core.measure import Measure
from todg_jax.engine.devices import confining
from todg_jax.engine.fingerprint import code_of, tree_digest, with_edition
from todg_jax.engine.job import BACKENDS, MOST_SEEDS, make_job, seed_range
from todg_jax.engine.placement import backend_for, run_jobs
from todg_jax.engine.reads import reads_of
from todg_jax.fluid.network import network_of
from todg_jax.fluid.policies.base import Policy
from todg_jax.fluid.scenario import Scenario
from todg_jax.gradients.spans import over_span_of
from todg_jax.matching.matchers import Distributed, Matcher
from todg_jax.specs.targets import subclass

if TYPE_CHECKING:
    import optax

_TRAINING_SEEDS = 2**31
"""Training draws its seeds from here on, where `simulate` has none. So every other run is fresh."""
_SAVE_SECONDS = 2.0


class Trained(NamedTuple):
    """`before` and `after` are the objective on each fresh seed, for the first and last policy."""

    policy: Policy
    before: np.ndarray
    after: np.ndarray
    history: np.ndarray
    """The mean objective of each step's perturbed policies."""
    direction: int = UP
    """1 if the objective was to be raised, and -1 if lowered."""
    flaw: str = ""
    """Why a gain does not make this policy better, if anything does."""

    @property
    def gain(self) -> float:
        """How far the objective moved in its good direction."""
        return self.direction * float(np.mean(self.after - self.before))

    @property
    def gain_ci(self) -> float:
        """Half the width of the paired 95% interval."""
        return float(half_width(self.after - self.before))

    def save(self, path: str | Path) -> None:
        stored.write(Path(path).expanduser(), self.policy)

    def _verdict(self) -> str:
        if self.flaw:
            return f"but {self.flaw}"
        if abs(self.gain) > self.gain_ci:
            return "which is better" if self.gain > 0 else "which is worse"
        return "which is no clear change"

    def __repr__(self) -> str:
        return (
            f"{type(self.policy).__name__} after {len(self.history):,} steps, on "
            f"{len(self.after)} fresh seeds: {self.before.mean():.5g} -> {self.after.mean():.5g}, "
            f"a gain of {self.gain:+.3g} +-{self.gain_ci:.2g} (paired, 95%), {self._verdict()}"
        )


def load_policy(path: str | Path, like: Policy | None = None) -> Policy:
    """The policy that `train` has saved. The file names its class, and holds no code: `like` gives
    the class, and any functions in its fields, if they cannot be found by name and by default."""
    file = stored.read(path)
    kind = subclass(f"the policy of {path},", file.target, Policy) if like is None else type(like)
    return kind(**file.values(kind, like))


def _slope(gains: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The way to a better score, free of the score's unit."""
    return gains @ noise / (np.linalg.norm(gains) * np.sqrt(len(gains)) or 1)


def _settings_of(job: Job, policy: Policy) -> dict[str, Tree]:
    """The parts of a job's fingerprint, apart, so that an error can name the one that changed."""
    matcher = job.program.matcher
    built_in = isinstance(matcher, str | Distributed)
    return {
        "release of todg-jax": __version__,
        "precision": jax.dtypes.canonicalize_dtype(float).name,
        "scenario": tree_digest(job.inputs.scenario),
        "policy": tree_digest(policy),
        "matcher": repr(matcher) if built_in else stored.name_of(matcher),
        "set of measures": [tree_digest(job.inputs.measures), job.program.percentiles],
        "length of run": [job.clock.slots, job.clock.warmup, job.program.finds_warmup],
    }


@confining
def train(
    scenario: Scenario,
    policy: Policy,
    objective: Objective = "utility",
    *,
    steps: int = 200,
    slots: int = 1000,
    warmup: int | str | None = None,
    directions: int = 12,
    seeds: int = 1,
    seed: int = 0,
    test_seeds: int = 32,
    spread: float = 0.04,
    optimizer: "optax.GradientTransformation | None" = None,
    parameters: Sequence[str] | None = None,
    matcher: Matcher = "auction",
    percentiles: bool = False,
    measures: Sequence[Measure] = (),
    backend: str = "auto",
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Trained:
    """Fit a policy's numbers for the best `objective`.

    Args:
        objective: A measure's name, or a function of the result. A built-in measure moves in its
            good direction, so a delay falls. A function, or a measure of your own, is raised.
        steps: Of the optimiser. Each moves the numbers both ways along `directions` random
            directions, by about `spread`, and runs each pair on the same `seeds` new worlds.
        slots, warmup: Of each run. By default a sixth of it is warm-up.
        seed, test_seeds: The seeds `seed + i` judge the result, and are never trained on.
        optimizer: From optax; by default Adam, at a rate that falls from `spread` to 0.
        parameters: The fields to fit; by default all real ones but `buffer` and `deadline`.
        out: A file that always holds the latest policy. The same call goes on from it.
    """
    import optax
    from tqdm import tqdm

    if is_traced((scenario, policy)):
        raise ValueError("train cannot run under jit, vmap or grad")
    if not (isinstance(objective, str) or callable(objective)):
        raise ValueError(f"objective must be a measure's name or a function, got {objective!r:.60}")
    steps = whole("steps", steps, 1, MOST_STEPS)
    directions = whole("directions", directions)
    seeds = whole("seeds", seeds)
    shaped("spread", spread)
    spread = amount("spread", spread, positive=True)
    slots = whole("slots", slots)
    fresh = seed_range(seed, whole("test_seeds", test_seeds, 2, MOST_SEEDS))
    options: dict[str, Tree] = {
        "slots": slots,
        "warmup": slots // 6 if warmup is None else warmup,
        "matcher": matcher,
        "percentiles": percentiles,
        "measures": measures,
    }
    first = make_job(scenario, policy, fresh, **options)
    require_room("judging this training", first, 2, len(fresh), "use fewer test_seeds")
    require_room("a training step", first, 2 * directions, seeds, "use fewer directions or seeds")
    path = None if out is None else Path(out).expanduser()
    code = None if path is None else code_of(first)
    encoding = Encoding(policy, network_of(scenario), parameters)
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(spread, steps))

    def job(policy: Policy, seeds: ArrayLike) -> Job:
        made = make_job(scenario, policy, np.asarray(seeds, np.uint32), **options)
        return with_edition(made, code.digest) if code and code.own else made

    memory, structure = jax.tree.flatten(optimizer.init(np.zeros(encoding.size)))
    at = Progress({}, np.zeros(encoding.size), memory, np.zeros(0))
    reads = reads_of(objective) if path and callable(objective) else {}
    if path and code:
        settings = _settings_of(first, policy) | {
            "version of your own policy, process, measure or matcher": code.own and code.digest,
            "objective": {"code": reads["code"]} if reads else objective,
            "set of parameters": encoding.names,
            "number of steps": steps,
            "choice of directions, seeds, seed or spread": [directions, seeds, int(seed), spread],
            "optimizer": optimizer_digest(optimizer, encoding.size),
        }
        at = resumed(path, at._replace(settings=settings), overwrite)

    # All the steps together are the work that a GPU has to win back its compilation on.
    whole_run = job(policy, np.arange(2 * directions * seeds))
    whole_run = whole_run._replace(clock=first.clock._replace(slots=min(steps * slots, 2**30)))
    form = backend_for([whole_run], one_of("backend", backend, BACKENDS))
    (start,) = run_jobs([job(policy, fresh)], form)
    before = scoring.scores(objective, start)
    direction = scoring.direction_of(objective, start)
    if path and callable(objective):
        # Only its first calls show which of the values that a function reads are constants.
        settings = at.settings | {"objective": constants_of(objective, reads)}
        at = resumed(path, at._replace(settings=settings), overwrite)
    if not np.isfinite(before).all():
        raise ValueError("the objective is NaN or infinite for the starting policy")
    update = jax.jit(optimizer.update)

    def following(at: Progress) -> Progress:
        rng = np.random.default_rng([int(seed), len(at.history)])
        noise = rng.standard_normal((directions, encoding.size))
        worlds = _TRAINING_SEEDS + rng.integers(2**31, size=(directions, seeds))
        jobs = [
            job(encoding.policy(at.vector + sign * spread * move), own)
            for sign in (1, -1)
            for move, own in zip(noise, worlds, strict=True)
        ]
        results = run_jobs(jobs, form, check=False)
        if first.program.finds_warmup:
            usual = start.warmup_slots.mean()
            results = [over_span_of(usual, result, slots, measures) for result in results]
        scores = np.array([scoring.scores(objective, result).mean() for result in results])
        if not np.isfinite(scores).any():
            results[0].check()
            raise ValueError("the objective is NaN or infinite for every perturbed policy")
        gains = direction * scoring.gains(scores)
        if scoring.is_built_in(objective, start):
            gains = scoring.without_starving(gains, results, start)
        state = jax.tree.unflatten(structure, at.memory)
        move, state = update(-_slope(gains, noise), state, at.vector)
        return at._replace(
            vector=at.vector + np.asarray(move),
            memory=jax.tree.leaves(state),
            history=np.append(at.history, scores[np.isfinite(scores)].mean()),
        )

    def save() -> None:
        if path is not None:
            stored.write(path, encoding.policy(at.vector), at._asdict())

    save()
    saved = time.monotonic()
    with tqdm(total=steps, initial=len(at.history), unit="step", disable=not progress) as bar:
        try:
            while len(at.history) < steps:
                at = following(at)
                bar.set_postfix_str(f"objective {at.history[-10:].mean():.5g}", refresh=False)
                bar.update()
                if time.monotonic() > saved + _SAVE_SECONDS:
                    save()
                    saved = time.monotonic()
        finally:
            save()
    trained = encoding.policy(at.vector).replace()
    (end,) = run_jobs([job(trained, fresh)], form)
    end = over_span_of(start.warmup_slots, end, slots, measures)
    after = scoring.scores(objective, end)
    flaw = scoring.flaw_of(scenario, start, end)
    return Trained(trained, before, after, at.history, direction, flaw)
