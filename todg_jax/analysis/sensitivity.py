"""How the measures move with the parameters, with standard errors."""

import functools
import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from todg_jax._checks import is_traced, one_of, whole
from todg_jax._plotting import new_figure
from todg_jax._tracing import as_arrays, is_key
from todg_jax._types import Numbers
from todg_jax.analysis.limits import require_room
from todg_jax.analysis.measures import DEFAULT_SCORE, meant_by, scalars_of
from todg_jax.analysis.statistics import standard_error
from todg_jax.core.distribution import LEVELS
from todg_jax.core.job import Job
from todg_jax.core.measure import Measure
from todg_jax.core.model import model_of
from todg_jax.core.policy import BasePolicy
from todg_jax.core.result import BaseResult
from todg_jax.engine.job import make_job, seed_range
from todg_jax.engine.placement import run_jobs
from todg_jax.engine.simulate import Runner
from todg_jax.gradients.doubts import doubt, doubt_of_step
from todg_jax.gradients.slopes import Differences, Slopes
from todg_jax.gradients.spans import over_span_of
from todg_jax.gradients.steps import ChosenSteps, chosen_steps
from todg_jax.matching.matchers import Matcher
from todg_jax.world.world import World

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_USUAL_MEASURES = (DEFAULT_SCORE, "delay_mean")
_MOST_PARTS = 8
"""An uneven array is split into so many parts, to see whether a step suits each."""
_JOBS_PER_PARAMETER = 4
"""A parameter moves both ways, by its step and by twice that."""


class Sensitivity(NamedTuple):
    """The outcome of `sensitivity`. Its `table` has a row for each measure and parameter."""

    table: "pd.DataFrame"

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.4g}".format)

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draw the elasticities as bars with two standard errors, and save them at any `path`."""
        groups = self.table.groupby("measure", sort=False)
        with new_figure(len(groups)) as (figure, panels):
            for panel, (measure, rows) in zip(panels, groups, strict=True):
                names = rows.index.get_level_values("parameter")
                panel.barh(names, rows["elasticity"], xerr=2 * rows["elasticity_se"], capsize=3)
                panel.axvline(0, color="black", linewidth=0.8)
                panel.set(title=measure, xlabel="% change for 1% more of the parameter")
                panel.invert_yaxis()
            if path is not None:
                figure.savefig(path)
        return figure


class _Moves(NamedTuple):
    """The slopes of each measure in one parameter, with the shape (moves, seeds).

    The first move is of the parameter as a whole. Any others are of parts of it alone.
    """

    near: dict[str, np.ndarray]
    far: dict[str, np.ndarray]
    """Those over a step twice as long."""
    step: float


def _directions(values: np.ndarray, step_is_chosen: bool) -> Any:
    """Move all entries together. With a chosen step, also move parts of like size alone.

    Such a step may be far too long for the small entries, and the sum of all would hide that.
    """
    directions = [np.ones(len(values), bool)]
    if step_is_chosen and values.min() < values.max():
        for part in np.array_split(np.argsort(values), min(len(values), _MOST_PARTS)):
            directions.append(np.isin(np.arange(len(values)), part))
    return np.array(directions, np.int8)


def _real_moves(job: Job, centre: BaseResult, name: str, chosen: ChosenSteps) -> _Moves:
    """Move a real parameter as `jax.grad` does. An array moves as a whole, against its mean."""
    inputs = as_arrays(job.inputs)
    owner = "scenario" if name in inputs.scenario.adjustable else "policy"
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(inputs)]
    size = chosen.get(name, chosen.get(None))
    runner = Runner(job.program, job.clock, "auto")
    places = [paths.index(f".{owner}.{name}")]
    slopes = Slopes(runner, inputs, job.seeds, centre, places, chosen_steps(size))
    directions = _directions(np.asarray(slopes.values), step_is_chosen=size is not None)

    def per_unit(differences: Differences) -> dict[str, np.ndarray]:
        # The mean span of the entries that move makes this a slope in their mean.
        spans = directions @ differences.step.span / directions.sum(1)
        changes = differences.changes.measures()
        return {measure: changes[measure] / spans[:, None] for measure in scalars_of(centre)}

    near = slopes.measure(directions)
    far = slopes.along(directions, slopes.doubled(near.step))
    return _Moves(per_unit(near), per_unit(far), float(near.step.span.mean()) / 2)


def _whole_moves(
    job_at: Callable[[Numbers], Job], centre: BaseResult, value: Numbers, step: int
) -> _Moves:
    """Move a whole parameter by whole steps. It stays at 1 or above."""

    def slopes(up: int) -> tuple[dict[str, Any], int]:
        """Return the slopes for a step, and the span that it has covered."""
        down = max(0, min(up, int(np.min(value)) - 1))
        while down and not _is_allowed(job_at, value - down):
            down -= 1
        jobs = [job_at(value - down), job_at(value + up)]
        # The centre's warm-up sets the span of the totals, as it does for a real parameter.
        slots = int(jobs[0].clock.slots)
        below, above = (
            over_span_of(centre.warmup_slots, result, slots, jobs[0].inputs.measures).measures()
            for result in run_jobs(jobs)
        )
        # A measure that was not asked for may be infinite.
        with np.errstate(invalid="ignore"):
            changes = {name: above[name] - below[name] for name in scalars_of(centre)}
        return {name: change[None] / (down + up) for name, change in changes.items()}, down + up

    near, span = slopes(step)
    far, _ = slopes(2 * step)
    return _Moves(near, far, span / 2)


def _is_allowed(job_at: Callable[[Numbers], Job], value: Numbers) -> bool:
    """Tell whether the policy takes a value. Only it knows the least of a whole parameter."""
    try:
        job_at(value)
    except ValueError:
        return False
    return True


def _parameters_of(scenario: World, policy: BasePolicy) -> dict[str, Numbers]:
    """Return the values of all that a study may move."""
    traced = {key.name for (key, *_), _ in jax.tree.leaves_with_path(policy)}
    # A static field may move if it is whole. Each of its values then runs as a job of its own.
    values = {
        name: value
        for name, value in vars(policy).items()
        if _is_numeric(value) and (name in traced or isinstance(value, int))
    }
    values |= {name: getattr(scenario, name) for name in scenario.adjustable}
    return {name: value for name, value in values.items() if value is not None}


def _is_numeric(value: object) -> bool:
    if is_key(value) or not isinstance(value, int | float | np.number | np.ndarray | jax.Array):
        return False
    return np.asarray(value).dtype.kind in "if"


def _listed(names: Any) -> list:
    if isinstance(names, str | Measure):
        return [names]
    return list(names)


def _levels(measures: Sequence[str | Measure], centre: BaseResult) -> dict[str, float]:
    """Return the mean of each measure that the user means, at the unmoved parameters."""
    # Those on request are offered as well, for the sake of a misspelt one.
    offered = [*scalars_of(centre), *(name for name in LEVELS if name in centre.on_request())]
    levels = {}
    for measure in measures:
        name = meant_by(getattr(measure, "name", str(measure)), centre)
        # The default may name a measure that this model lacks.
        if name not in offered and tuple(measures) == _USUAL_MEASURES:
            continue
        levels[name] = float(getattr(centre, one_of("measure", name, offered)).mean())
        if not np.isfinite(levels[name]):
            raise ValueError(f"{name} is infinite here, so it has no slope")
    return levels


def _row(value: Any, level: float, slopes: np.ndarray, step: float) -> dict[str, float]:
    """Summarise the slopes of the seeds, for one measure and parameter."""
    error = float(standard_error(slopes))
    relative = value / level if level else np.nan
    return {
        "value": value,
        "level": level,
        "slope": slopes.mean(),
        "slope_se": error,
        "elasticity": slopes.mean() * relative,
        "elasticity_se": abs(error * relative),
        "step": step,
    }


def sensitivity(
    scenario: World,
    policy: BasePolicy,
    parameters: Sequence[str] | None = None,
    measures: Sequence[str | Measure] = _USUAL_MEASURES,
    *,
    slots: int = 2000,
    seeds: int = 16,
    seed: int = 0,
    warmup: int | str = 0,
    matcher: Matcher = "auction",
    step: float | Mapping[str, float] | None = None,
) -> Sensitivity:
    """Measure how much some measures change with each parameter, with standard errors.

    Each parameter moves a little both ways, on the same random numbers. The elasticity is the
    change of the measure, in per cent, for 1% more of the parameter. A warning lists the slopes
    that are swamped by noise, or that depend on the step.

    Args:
        parameters: Numeric fields of the policy, and those in `scenario.adjustable`, such as
            `arrival_scale`. By default all of them.
        measures: Any that are one number for a run: names, or `Measure` objects of your own. In a
            model without a utility, "utility" stands for its score, such as `success_rate`.
        slots, seeds, seed, warmup, matcher: As for `simulate`.
        step: How far the parameters move each way: one number, or some by name. By default real
            numbers move as for `jax.grad`, and whole ones such as `delta` by 1.

    >>> import todg_jax as todg
    >>> scenario = todg.scenario("paper", devices=9, channels=4, servers=2)
    >>> study = todg.sensitivity(scenario, todg.TODG(), "arrival_scale", "arrived", slots=50)
    >>> round(study.table["elasticity"].item(), 2)
    1.0
    """
    import pandas as pd

    if is_traced((scenario, policy)):
        raise ValueError("sensitivity cannot run under jit, vmap or grad; differentiate simulate")
    measures = _listed(measures)
    on_request = model_of(scenario).result_type.on_request()
    job_of = functools.partial(
        make_job,
        scenario,
        seeds=seed_range(seed, whole("seeds", seeds, 2)),
        slots=slots,
        warmup=warmup,
        matcher=matcher,
        percentiles=any(measure in on_request for measure in measures),
        measures=[measure for measure in measures if isinstance(measure, Measure)],
    )
    job = job_of(policy)
    values = _parameters_of(scenario, policy)
    names = [one_of("parameter", name, values) for name in _listed(parameters or values)]
    chosen = chosen_steps(step)
    for name in chosen.keys() - {None}:
        one_of("parameter in step", name, values)
    jobs = 1 + _JOBS_PER_PARAMETER * len(names)
    require_room("this study", job, jobs, len(job.seeds), "use fewer seeds or parameters")
    # Only a result shows all the measures that a model and the user's own objects report.
    (centre,) = run_jobs([job])
    levels = _levels(measures, centre)

    def moves_of(name: str) -> _Moves:
        if np.asarray(values[name]).dtype.kind != "i":
            return _real_moves(job, centre, name, chosen)
        size = whole(f"the step of {name}", chosen.get(name, 1))
        return _whole_moves(
            lambda value: job_of(policy.replace(**{name: value})), centre, values[name], size
        )

    moves = {name: moves_of(name) for name in names}
    rows = {}
    doubts = []
    for measure, name in itertools.product(levels, moves):
        near = moves[name].near[measure]
        far = moves[name].far[measure]
        value = np.mean(values[name])
        rows[measure, name] = _row(value, levels[measure], near[0], moves[name].step)
        # A part of an array may well have no slope, so only its step is judged.
        problem = doubt(near[:1], far[:1]) or doubt_of_step(near[1:], far[1:])
        if problem:
            doubts.append(f"the slope of {measure} in {name} {problem}")
    if doubts:
        warnings.warn("\n".join(doubts), stacklevel=2)
    index = pd.MultiIndex.from_tuples(list(rows), names=["measure", "parameter"])
    return Sensitivity(pd.DataFrame(list(rows.values()), index, dtype=float))
