"""Fitting a policy's numbers on the real system, and opening the policies that were fitted."""

import functools
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from todg_jax._checks import amount, is_traced, one_of, shaped, whole
from todg_jax.analysis import scoring
from todg_jax.analysis.checkpoint import Progress, constants_of, optimizer_digest, resumed
from todg_jax.analysis.encoding import Encoding
from todg_jax.analysis.limits import MOST_STEPS, require_room
from todg_jax.analysis.measures import DEFAULT_SCORE, meant_by
from todg_jax.analysis.scoring import Objective
from todg_jax.analysis.search import Plan, Search
from todg_jax.analysis.statistics import half_width
from todg_jax.core import policy_file
from todg_jax.core.job import Job
from todg_jax.core.measure import Measure
from todg_jax.core.model import model_of
from todg_jax.core.policy import BasePolicy
from todg_jax.core.result import BaseResult
from todg_jax.engine.devices import confining
from todg_jax.engine.fingerprint import Code, code_of, named_parts
from todg_jax.engine.job import BACKENDS, MOST_SEEDS, make_job, seed_range
from todg_jax.engine.placement import backend_for, run_jobs
from todg_jax.engine.reads import reads_of
from todg_jax.gradients.spans import over_span_of
from todg_jax.matching.matchers import Matcher
from todg_jax.specs.targets import locate
from todg_jax.world.world import World

if TYPE_CHECKING:
    import optax

_SAVE_SECONDS = 2.0
_WARMUPS_IN_A_RUN = 6
"""By default a run is so many times as long as its warm-up."""
_MOST_SLOTS = 2**30
"""A job's clock holds no more."""


class Trained(NamedTuple):
    """The outcome of `train`."""

    policy: Any
    """The trained policy."""
    before: np.ndarray
    """The objective of the starting policy on each fresh seed."""
    after: np.ndarray
    """That of the trained policy on the same seeds."""
    history: np.ndarray
    """The mean objective of each step's perturbed policies."""
    direction: int = scoring.UP
    """1 if the objective was to be raised, and -1 if lowered."""
    flaw: str = ""
    """Why a gain does not make this policy better, if anything does."""

    @property
    def gain(self) -> float:
        """How far the objective moved in its good direction."""
        return self.direction * float(np.mean(self.after - self.before))

    @property
    def gain_ci(self) -> float:
        """Half the width of the gain's paired 95% interval."""
        return float(half_width(self.after - self.before))

    def save(self, path: str | Path) -> None:
        """Write the policy to a file that `load_policy` opens."""
        policy_file.write(Path(path).expanduser(), self.policy)

    def _verdict(self) -> str:
        if self.flaw:
            return f"but {self.flaw}"
        if self.gain > self.gain_ci:
            return "which is better"
        if self.gain < -self.gain_ci:
            return "which is worse"
        return "which is no clear change"

    def __repr__(self) -> str:
        return (
            f"{type(self.policy).__name__} after {len(self.history):,} steps, on "
            f"{len(self.after)} fresh seeds: {self.before.mean():.5g} -> {self.after.mean():.5g}, "
            f"a gain of {self.gain:+.3g} +-{self.gain_ci:.2g} (paired, 95%), {self._verdict()}"
        )


def load_policy(path: str | Path, like: BasePolicy | None = None) -> Any:
    """Return the policy that `train` has saved, of any model.

    Args:
        path: The `out` of a training, or a file from its `save`. It holds the name of the policy's
            class and the values of its fields, and no code.
        like: A policy that gives the class, if that cannot be imported by its name, and any
            functions in its fields that are not the defaults.

    >>> import tempfile
    >>> import todg_jax as todg
    >>> scenario = todg.scenario("paper", devices=9, channels=4, servers=2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     out = f"{folder}/todg.npz"
    ...     trained = todg.train(scenario, todg.TODG(), steps=1, slots=50, out=out, progress=False)
    ...     todg.load_policy(out).epsilon == trained.policy.epsilon
    True
    """
    file = policy_file.read(path)
    what = f"the policy of {path},"
    kind = locate(what, file.target) if like is None else type(like)
    if not (isinstance(kind, type) and issubclass(kind, BasePolicy)):
        raise ValueError(f"{what} {file.target!r} must be a subclass of todg_jax.Policy")
    return kind(**file.values(kind, like))


def _finished(
    search: Search, state: Progress, steps: int, path: Path | None, shows_bar: bool
) -> Progress:
    """Take the steps that are left. The file is written now and then, and also at an interrupt."""
    from tqdm import tqdm

    def save() -> float:
        if path is not None:
            policy_file.write(path, search.encoding.policy(state.vector), state._asdict())
        return time.monotonic()

    saved_at = save()
    with tqdm(total=steps, initial=len(state.history), unit="step", disable=not shows_bar) as bar:
        try:
            while len(state.history) < steps:
                state = search.following(state)
                bar.set_postfix_str(f"objective {state.history[-10:].mean():.5g}", refresh=False)
                bar.update()
                if time.monotonic() > saved_at + _SAVE_SECONDS:
                    saved_at = save()
        finally:
            save()
    return state


@confining
def train(
    scenario: World,
    policy: BasePolicy,
    objective: Objective = DEFAULT_SCORE,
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
    """Fit a policy's numbers for the best `objective`, and judge the result on fresh seeds.

    Args:
        objective: A measure's name, or a function of the result. A built-in measure moves in its
            good direction, so a delay falls. A function, or a measure of your own, is raised. In a
            model without a utility, "utility" stands for its score, such as `success_rate`.
        steps: Those of the optimiser. Each moves the numbers both ways along `directions` random
            directions, by about `spread`, and runs each pair on the same `seeds` new worlds.
        slots, warmup: Those of each run. By default a sixth of it is warm-up.
        seed, test_seeds: The seeds `seed + i` judge the result, and are never trained on.
        optimizer: One from optax. By default it is Adam, at a rate that falls from `spread` to 0.
        parameters: The fields to fit. By default they are all the real ones, except limits that a
            policy must keep, such as `buffer` and `deadline`.
        matcher, percentiles, measures, backend: As for `simulate`.
        out: A file that always holds the latest policy. The same call goes on from it.
        overwrite: Start anew, even if `out` holds a training.
        progress: Show a progress bar.

    >>> import todg_jax as todg
    >>> scenario = todg.scenario("paper", devices=9, channels=4, servers=2)
    >>> trained = todg.train(scenario, todg.TODG(), "delay_mean", steps=3, slots=50, progress=False)
    >>> trained.gain > 0
    True
    """
    import optax

    if is_traced((scenario, policy)):
        raise ValueError("train cannot run under jit, vmap or grad")
    if not (isinstance(objective, str) or callable(objective)):
        raise ValueError(f"objective must be a measure's name or a function, got {objective!r:.60}")
    steps = whole("steps", steps, 1, MOST_STEPS)
    shaped("spread", spread)
    slots = whole("slots", slots)
    fresh = seed_range(seed, whole("test_seeds", test_seeds, 2, MOST_SEEDS))
    plan = Plan(
        whole("directions", directions),
        whole("seeds", seeds),
        int(seed),
        amount("spread", spread, positive=True),
    )
    if warmup is None:
        warmup = slots // _WARMUPS_IN_A_RUN
    unmarked_job = functools.partial(
        make_job,
        scenario,
        slots=slots,
        warmup=warmup,
        matcher=matcher,
        percentiles=percentiles,
        measures=measures,
    )
    first = unmarked_job(policy, fresh)
    tries = 2 * plan.directions
    require_room("judging this training", first, 2, len(fresh), "use fewer test_seeds")
    require_room("a training step", first, tries, plan.seeds, "use fewer directions or seeds")
    encoding = Encoding(scenario, policy, parameters)
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(plan.spread, steps))
    memory, state_structure = jax.tree.flatten(optimizer.init(np.zeros(encoding.size)))
    state = Progress(
        settings={}, vector=np.zeros(encoding.size), memory=memory, history=np.zeros(0)
    )

    # Another training's file is refused before anything is compiled.
    path = None
    code = Code()
    reads = {}
    if out is not None:
        path = Path(out).expanduser()
        code = code_of(first)
        settings = named_parts(first, policy, code) | {
            "objective": objective,
            "set of parameters": encoding.names,
            "number of steps": steps,
            "choice of directions, seeds, seed or spread": list(plan),
            "optimizer": optimizer_digest(optimizer, encoding.size),
        }
        if callable(objective):
            reads = reads_of(objective)
            settings["objective"] = {"code": reads["code"]}
        state = resumed(path, state._replace(settings=settings), overwrite)

    def job_of(policy: BasePolicy, seeds: np.ndarray) -> Job:
        return code.marked(unmarked_job(policy, np.asarray(seeds, np.uint32)))

    # All the steps together are the work that a GPU has to win back its compilation on.
    all_work = job_of(policy, np.arange(tries * plan.seeds))
    all_work = all_work._replace(clock=first.clock._replace(slots=min(steps * slots, _MOST_SLOTS)))
    chosen_backend = backend_for([all_work], one_of("backend", backend, BACKENDS))
    (start,) = run_jobs([job_of(policy, np.asarray(fresh))], chosen_backend)
    if isinstance(objective, str):
        objective = meant_by(objective, start)
    before = scoring.scores(objective, start)
    direction = scoring.direction_of(objective, model_of(scenario), start)
    if path and callable(objective):
        # Only its first calls show which of the values that a function reads are constants.
        settings = state.settings | {"objective": constants_of(objective, reads)}
        state = resumed(path, state._replace(settings=settings), overwrite)
    if not np.isfinite(before).all():
        raise ValueError("the objective is NaN or infinite for the starting policy")

    def run(policies: Sequence[BasePolicy], seeds: Sequence[np.ndarray]) -> list[BaseResult]:
        results = run_jobs(list(map(job_of, policies, seeds)), chosen_backend, check=False)
        if not first.program.finds_warmup:
            return results
        # A policy must not gain on a total just because its warm-up is shorter.
        usual = start.warmup_slots.mean()
        return [over_span_of(usual, result, slots, measures) for result in results]

    update = jax.jit(optimizer.update)
    search = Search(plan, encoding, objective, direction, start, run, update, state_structure)
    state = _finished(search, state, steps, path, progress)
    # `replace` runs the policy's own checks, which building it from its leaves does not.
    trained = encoding.policy(state.vector).replace()
    (end,) = run_jobs([job_of(trained, np.asarray(fresh))], chosen_backend)
    end = over_span_of(start.warmup_slots, end, slots, measures)
    after = scoring.scores(objective, end)
    flaw = scoring.flaw_of(scenario, start, end)
    return Trained(trained, before, after, state.history, direction, flaw)
