"""From a resolved configuration to the points and runs of a sweep."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from todg_jax._checks import fits_in_memory, one_of, whole
from todg_jax.config import plugins
from todg_jax.config.keys import RUN_KEYS, Config, label, listed, parameters
from todg_jax.config.models import model_for
from todg_jax.config.overrides import MOST_POINTS
from todg_jax.config.suggestions import refuse_scenario_key
from todg_jax.core.catalogue import Catalogue, Quantity
from todg_jax.core.job import Job
from todg_jax.core.model import Model
from todg_jax.core.policy import BasePolicy
from todg_jax.core.reporting import Columns
from todg_jax.engine.fingerprint import Identities
from todg_jax.engine.job import MOST_SEEDS, make_job, seed_range
from todg_jax.sweeps import room, variants
from todg_jax.sweeps.own_totals import own_totals
from todg_jax.sweeps.parameters import taken_by
from todg_jax.sweeps.spans import SPAN, Spans
from todg_jax.sweeps.store import sweep_catalogue

Values = dict[str, list[Any]]
"""The values of each key."""
_BYTES_PER_CELL = 12
"""A run's measure is held in float32, and in float64 when its file is read."""
_REPLACEABLE = {"on_time"}
"""The built-in columns that give way to a measure of the user's with the same name."""


class Point(NamedTuple):
    """One policy with one setting of all keys."""

    labels: Mapping[str, str | float | None]
    """Its value of each key that applies to it."""
    job: Job
    key: str
    """The hash of what it computes."""


@dataclasses.dataclass
class Grid:
    """The points of a sweep, each of which is run with every seed."""

    model: Model
    columns: list[str]
    """The keys that label a point in the tables."""
    built_in: list[str]
    """The columns of the model's measures."""
    own_measures: list[str]
    """The columns of the user's measures."""
    points: list[Point]
    seeds: np.ndarray
    axes: dict[str, list[str]]
    """The keys that each policy is swept over."""
    used: set[str]
    """The parameters that some policy takes."""
    own_code: bool
    """Whether a policy, process, matcher or measure is the user's."""

    @property
    def measures(self) -> list[str]:
        return self.built_in + self.own_measures

    @property
    def derived(self) -> list[str]:
        """The columns that the summary has beside the mean and the interval of each measure."""
        names = ["idle_runs"]
        if "delay_max" in self.built_in:
            names.append("delay_worst")
        if self.model.reporting.has_optimum:
            share = f"{self.model.catalogue.score}_share"
            names += [share, f"{share}_ci", "optimum"]
        return names

    @functools.cached_property
    def catalogue(self) -> Catalogue:
        """The description of its columns, with those of the user's measures."""
        totals = []
        # Finding them takes a trace of the program, and only matters if totals must be scaled.
        if self.spans_differ:
            totals = own_totals(point.job for point in self.points)
        own = {name: Quantity(name, total=name in totals) for name in self.own_measures}
        catalogue = sweep_catalogue(self.model)
        return catalogue._replace(quantities={**catalogue.quantities, **own})

    @property
    def runs(self) -> int:
        return len(self.points) * len(self.seeds)

    @property
    def labels(self) -> list[list[str | float | None]]:
        return [[point.labels.get(key) for key in self.columns] for point in self.points]

    @property
    def scenarios(self) -> dict[int, Any]:
        """Each scenario once, by its `id`."""
        return {id(point.job.inputs.scenario): point.job.inputs.scenario for point in self.points}

    @property
    def spans_differ(self) -> bool:
        """Whether its runs may measure different numbers of slots."""
        spans = {point.job.clock.slots - point.job.clock.warmup for point in self.points}
        return len(spans) > 1 or "warmup_slots" in self.built_in

    def spans(self, runs: Columns) -> Spans:
        """Return the slots that its runs have measured."""
        slots = np.array([point.job.clock.slots for point in self.points])
        warmup = np.array([point.job.clock.warmup for point in self.points])
        return Spans.of(slots, warmup, runs)


def _values(key: str, value: Any) -> list[Any]:
    values = listed(value)
    # One graph is a list of edges.
    if key == "graph" and values and np.ndim(values[0]) == 1:
        values = [value]
    if not values or (key in parameters() and value is not None and None in values):
        raise ValueError(f"{key} must have at least one value and no null, got {value!s:.60}")
    return values


def _require_distinct(key: str, values: list[Any]) -> None:
    if len(set(map(label, values))) < len(values):
        raise ValueError(f"{key} lists a value twice; give each once")


def _combinations(values: Values, keys: list[str]) -> Iterator[Config]:
    for chosen in itertools.product(*(values[key] for key in keys)):
        yield dict(zip(keys, chosen, strict=True))


def seeds_of(config: Config) -> np.ndarray:
    """Return the seeds of a sweep, in order."""
    starts = _values("seed", config["seed"])
    count = whole("seeds", config["seeds"], 1, MOST_SEEDS)
    whole("the number of seeds", len(starts) * count, 1, MOST_SEEDS)
    _require_distinct("seed", starts)
    firsts = np.array([whole("seed", start, 0) for start in starts], np.uint32)
    # The ranges from two starts may overlap, and no seed may count twice.
    return np.unique(firsts[:, None] + seed_range(0, count))


def _by_name(config: Config, group: str) -> dict[str, Config]:
    names = [str(keys["name"]) for keys in config[group]]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"{group} must list one or more distinct names, got {names}")
    return dict(zip(names, config[group], strict=True))


def _policies_by_name(config: Config) -> dict[str, list[Config]]:
    """Return the policies of each name. Several of one name are settings of one policy."""
    if not config["policy"]:
        raise ValueError("policy must list one or more distinct names, got []")
    named: dict[str, list[Config]] = {}
    for keys in config["policy"]:
        named.setdefault(str(keys["name"]), []).append(keys)
    return named


class _Plan:
    """The keys of a sweep and who takes them, before anything large is built."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.values = {key: _values(key, config[key]) for key in (*parameters(), *RUN_KEYS)}
        self.values |= {key: _values(key, values) for key, values in config["axes"].items()}
        self.scenarios = _by_name(config, "scenario")
        self.values["scenario"] = list(self.scenarios)
        self.seeds = seeds_of(config)
        self.policies = _policies_by_name(config)
        self.model = model_for(config)
        self.inner = [key for key in config["axes"] if key.startswith("scenario.")]
        self.worlds = ["scenario", *self.inner]
        self.fields = variants.differing(config["policy"], self.model)
        self.kinds = {}
        self.taken = {}
        self.own_axes = {}
        for name, listed_keys in self.policies.items():
            self.kinds[name] = plugins.policy_class(listed_keys[0], self.model)
            self.taken[name] = taken_by(listed_keys[0], config, self.model)
            self.own_axes[name] = variants.axes_within(
                name, listed_keys, config["axes"], self.model
            )

    def check(self, runs_here: bool) -> None:
        """Refuse keys that no policy has, values given twice, and a sweep that is too large."""
        fields = {name for kind in self.kinds.values() for name in plugins.fields_of(kind)}
        for key in self.config["axes"]:
            if key not in self.inner:
                refuse_scenario_key(key)
                one_of("key", key, sorted(f"policy.{name}" for name in fields))
        points = 0
        for name, keys in self.taken.items():
            settings = math.prod(len(self.values[key]) for key in self.worlds + keys)
            points += len(self.policies[name]) * settings
        runs = points * len(self.seeds)
        if points > MOST_POINTS or runs > MOST_SEEDS:
            raise ValueError(
                f"the sweep has {points:,} points and {runs:,} runs, and the limits are "
                f"{MOST_POINTS:,} and {MOST_SEEDS:,}; split it"
            )
        # Sizes are checked from the keys alone, since building a scenario may exhaust the memory.
        sizes = room.swept_sizes(self.config, self.values)
        if runs_here:
            room.require_largest_fits(sizes, self.config, self.model)
        for key, values in self.values.items():
            _require_distinct(key, values)

    def jobs(self, runs_here: bool) -> Iterator[tuple[Config, Job]]:
        """Yield each point's values of the keys, and its job."""
        measures = plugins.build_measures(self.config["measures"])
        # Points share their matchers, so that they can share programs.
        pairs = itertools.product(self.values["matcher"], self.values["graph"])
        matchers = {repr(pair): plugins.build_matcher(*pair) for pair in pairs}
        for world in _combinations(self.values, self.worlds):
            changes = {key: world[key] for key in self.inner}
            scenario = plugins.build_scenario(self.scenarios[world["scenario"]], changes)
            if runs_here:
                room.require_run_fits(scenario, self.config)
            for keys in self.config["policy"]:
                name = str(keys["name"])
                for setting in _combinations(self.values, self.taken[name]):
                    arguments = plugins.arguments(keys, setting)
                    policy = plugins.build_policy(self.kinds[name], scenario, arguments)
                    job = make_job(
                        scenario,
                        policy,
                        self.seeds,
                        slots=setting["slots"],
                        warmup=setting["warmup"],
                        matcher=matchers[repr((setting["matcher"], setting["graph"]))],
                        percentiles=self.config["percentiles"],
                        measures=measures,
                    )
                    yield self._own_values(policy) | setting | world | {"policy": name}, job

    def _own_values(self, policy: BasePolicy) -> Config:
        """Return a policy's values of the keys. It may have chosen some that it was not given."""
        values = {key: getattr(policy, key, None) for key in parameters()}
        for column, field in self.fields.items():
            if field in vars(policy) and variants.fits_in_a_cell(vars(policy)[field]):
                values[column] = vars(policy)[field]
        return values

    @property
    def swept(self) -> list[str]:
        return [key for key, values in self.values.items() if len(values) > 1]

    def columns(self, points: list[Point]) -> list[str]:
        """List the keys that label a point. A limit is among them only where there is one."""
        reporting = self.model.reporting
        keys = ["policy"]
        for key in reporting.parameters:
            applies = any(point.labels[key] is not None for point in points)
            if applies or self.config[key] is not None or key not in reporting.limits:
                keys.append(key)
        return list(dict.fromkeys([*keys, *self.swept, *self.config["axes"], *self.fields]))


def _check_table(grid: Grid) -> None:
    """Refuse a table of runs that would be too large, or have two columns of one name."""
    intervals = [f"{name}_ci" for name in grid.measures]
    clashes = {*grid.columns, *grid.built_in, *grid.derived, SPAN, *intervals}
    clashes &= set(grid.own_measures)
    if clashes:
        raise ValueError(f"measure {min(clashes)} has the name of another column; rename it")
    cells = len(grid.measures) * grid.runs
    fits_in_memory("this sweep's table of runs", _BYTES_PER_CELL * cells, "split the sweep")


def make_grid(config: Config, runs_here: bool = False) -> Grid:
    """Build and check every point, so that bad input fails before anything runs.

    With `runs_here`, each run must also fit in this machine's memory.
    """
    if not isinstance(config["percentiles"], bool):
        raise ValueError(
            f"percentiles must be true or false, got {config['percentiles']!r:.40}; true gives "
            "levels 50, 95 and 99, and any other can be read from delays.csv"
        )
    plan = _Plan(config)
    plan.check(runs_here)
    reporting = plan.model.reporting
    identities = Identities()
    points = []
    for values, job in plan.jobs(runs_here):
        labels = {key: label(value) for key, value in values.items()}
        points.append(Point(labels, *identities.of(reporting.prepared(job))))
    codes = identities.codes.values()
    own_measures = list(dict.fromkeys(name for code in codes for name in code.columns))
    built_in = reporting.measures(plan.model.result_type, [point.job for point in points])
    replaced = _REPLACEABLE.intersection(own_measures)
    grid = Grid(
        model=plan.model,
        columns=plan.columns(points),
        built_in=[name for name in built_in if name not in replaced],
        own_measures=own_measures,
        points=points,
        seeds=plan.seeds,
        axes={
            name: [key for key in plan.swept if key in plan.worlds + keys] + plan.own_axes[name]
            for name, keys in plan.taken.items()
        },
        used=set().union(*plan.taken.values()),
        own_code=any(code.own for code in codes),
    )
    _check_table(grid)
    return grid
