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
from todg_jax.analysis.statistics import standard_error
from todg_jax.core.job import Job
from todg_jax.engine.job import make_job, seed_range
from todg_jax.engine.placement import run_jobs
from todg_jax.engine.simulate import Runner
from todg_jax.fluid.policies.base import Policy
from todg_jax.fluid.result import MEASURES, Result
from todg_jax.fluid.scenario import WATTS, Scenario
from todg_jax.gradients.doubts import doubt, doubt_of_step
from todg_jax.gradients.slopes import Slopes, chosen_steps
from todg_jax.gradients.spans import over_span_of
from todg_jax.gradients.steps import Step
from todg_jax.matching.matchers import Matcher
from todg_jax.world.world import SCALES

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_LEAST_WHOLE = {"delta": 1, "deadline": 3}
_MOST_PARTS = 8


class Sensitivity(NamedTuple):
    """`table` has a row for each measure and parameter."""

    table: "pd.DataFrame"

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.4g}".format)

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Bars of the elasticities with two standard errors, as a matplotlib figure."""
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
    """A parameter's slopes over its step, and over one twice as long, as results.

    Their first axis has the parameter as a whole, and then any parts of it that moved alone.
    """

    near: Result
    far: Result
    step: float


def _directions(values: np.ndarray, fixed_step: bool) -> Any:
    """All the entries together, and in an uneven array with a fixed step, parts of like size.

    Such a step may be far too long for the small entries, and the sum of all would hide that.
    """
    directions = [np.ones(len(values), bool)]
    if fixed_step and values.min() < values.max():
        for part in np.array_split(np.argsort(values), min(len(values), _MOST_PARTS)):
            directions.append(np.isin(np.arange(len(values)), part))
    return np.array(directions, np.int8)


def _real_moves(job: Job, centre: Result, name: str, chosen: Mapping[str | None, float]) -> _Moves:
    """An array moves as a whole, against its mean."""
    inputs, owner = as_arrays(job.inputs), "scenario" if name in (*SCALES, *WATTS) else "policy"
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(inputs)]
    runner, place = Runner(job.program, job.clock, "auto"), paths.index(f".{owner}.{name}")
    slopes = Slopes(runner, inputs, job.seeds, centre, [place], chosen)
    directions = _directions(np.asarray(slopes.values), fixed_step=bool(chosen))
    near, step = slopes.measure(directions)
    longer = slopes.doubled(step)
    far = slopes.along(directions, longer).changes

    def per_unit(changes: Sequence[jax.Array | None], step: Step) -> Result:
        spans = directions @ step.span / directions.sum(1)
        return jax.tree.map(lambda change: (change.T / spans).T, slopes.as_result(changes))

    return _Moves(per_unit(near, step), per_unit(far, longer), float(step.span.mean()) / 2)


def _whole_moves(
    job_at: Callable[[Numbers], Job], centre: Result, name: str, value: Numbers, step: float
) -> _Moves:
    size, room = whole(f"the step of {name}", step), int(np.min(value)) - _LEAST_WHOLE.get(name, 1)
    moves = [(-min(times * size, max(room, 0)), times * size) for times in (1, 2)]
    jobs = [job_at(value + move) for pair in moves for move in pair]
    slots = int(jobs[0].clock.slots)
    results = (over_span_of(centre.warmup_slots, result, slots) for result in run_jobs(jobs))

    def slopes(span: int) -> Result:
        with np.errstate(invalid="ignore"):
            return jax.tree.map(
                lambda below, above: (above - below)[None] / span, next(results), next(results)
            )

    near, far = (up - down for down, up in moves)
    return _Moves(slopes(near), slopes(far), near / 2)


def sensitivity(
    scenario: Scenario,
    policy: Policy,
    parameters: Sequence[str] | None = None,
    measures: Sequence[str] = ("utility", "delay_mean"),
    *,
    slots: int = 2000,
    seeds: int = 16,
    seed: int = 0,
    warmup: int | str = 0,
    matcher: Matcher = "auction",
    step: float | Mapping[str, float] | None = None,
) -> Sensitivity:
    """Slopes and elasticities of the real system, by differences on common random numbers.

    `parameters` names numeric fields of the policy, and scales and powers of the scenario; by
    default all.
    `step` is how far they move each way: one number, or some by name. By default real numbers move
    as for `jax.grad`, and whole ones such as `delta` by 1. Doubtful slopes are warned of.
    """
    import pandas as pd

    if is_traced((scenario, policy)):
        raise ValueError("sensitivity cannot run under jit, vmap or grad; differentiate simulate")
    runs = seed_range(seed, whole("seeds", seeds, 2))
    job_of = functools.partial(
        make_job, scenario, seeds=runs, slots=slots, warmup=warmup, matcher=matcher
    )
    job, chosen = job_of(policy), chosen_steps(step)
    traced = {key.name for (key, *_), _ in jax.tree.leaves_with_path(policy)}
    known = {
        name: value
        for name, value in vars(policy).items()
        if _is_numeric(value) and (name in traced or isinstance(value, int))
    }
    known |= {name: getattr(scenario, name) for name in (*SCALES, *WATTS)}
    known = {name: value for name, value in known.items() if value is not None}
    names = [one_of("parameter", name, known) for name in _several(parameters or list(known))]
    measures = [
        one_of("measure", name, (*MEASURES, "drop_rate", "fairness", "served_local", "energy"))
        for name in _several(measures)
    ]
    for name in chosen.keys() - {None}:
        one_of("parameter in step", name, known)
    # Each parameter moves by two steps, both ways.
    require_room("this study", job, 1 + 4 * len(names), len(runs), "use fewer seeds or parameters")
    (centre,) = run_jobs([job])
    levels = {measure: float(getattr(centre, measure).mean()) for measure in measures}
    for measure, level in levels.items():
        if not np.isfinite(level):
            raise ValueError(f"{measure} is infinite here, so it has no slope")

    def moves_of(name: str) -> _Moves:
        if np.asarray(known[name]).dtype.kind == "i":
            return _whole_moves(
                lambda value: job_of(policy.replace(**{name: value})),
                centre,
                name,
                known[name],
                chosen.get(name, 1),
            )
        size = chosen.get(name, chosen.get(None))
        return _real_moves(job, centre, name, {} if size is None else {None: size})

    moves, rows, doubts = {name: moves_of(name) for name in names}, {}, []
    for measure, name in itertools.product(measures, names):
        near, far = (getattr(result, measure) for result in moves[name][:2])
        value, level, slope = np.mean(known[name]), levels[measure], near[0].mean()
        error, relative = float(standard_error(near[0])), value / level if level else np.nan
        rows[measure, name] = (
            value,
            level,
            slope,
            error,
            slope * relative,
            abs(error * relative),
            moves[name].step,
        )
        if problem := doubt(near[:1], far[:1]) or doubt_of_step(near[1:], far[1:]):
            doubts.append(f"the slope of {measure} in {name} {problem}")
    if doubts:
        warnings.warn("\n".join(doubts), stacklevel=2)
    columns = ["value", "level", "slope", "slope_se", "elasticity", "elasticity_se", "step"]
    index = pd.MultiIndex.from_tuples(list(rows), names=["measure", "parameter"])
    return Sensitivity(pd.DataFrame(list(rows.values()), index, columns, dtype=float))


def _is_numeric(value: object) -> bool:
    plain = isinstance(value, int | float | np.number | np.ndarray | jax.Array) and not is_key(
        value
    )
    return plain and np.asarray(value).dtype.kind in "if"


def _several(names: Sequence[str]) -> Sequence[str]:
    return [names] if isinstance(names, str) else names
