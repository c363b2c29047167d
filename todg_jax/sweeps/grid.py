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
from todg_jax.config.keys import MANUAL, PARAMETERS, RUN_KEYS, Config, label, listed
from todg_jax.config.overrides import MOST_POINTS
from todg_jax.core.catalogue import Catalogue
from todg_jax.core.job import Job
from todg_jax.core.model import model_of
from todg_jax.engine.fingerprint import Identities
from todg_jax.engine.job import MOST_SEEDS, make_job, seed_range
from todg_jax.fluid.policies.base import Policy
from todg_jax.fluid.scenario import Scenario
from todg_jax.specs.section import Section
from todg_jax.sweeps import room
from todg_jax.sweeps.columns import DERIVED, Columns, measures_of
from todg_jax.sweeps.own_totals import own_totals
from todg_jax.sweeps.spans import SPAN, Spans

_LIMITS = {"deadline", "buffer"}
_BYTES_PER_CELL = 12
"""A run's measure is held in float32, and in float64 when its file is read."""


class Point(NamedTuple):
    labels: Mapping[str, str | float | None]
    """Its value of each key that applies to it."""
    job: Job
    key: str
    """The hash of what it computes."""


@dataclasses.dataclass
class Grid:
    """Every point is run with every seed."""

    columns: list[str]
    """The keys that label a point in the tables."""
    measures: list[str]
    points: list[Point]
    seeds: np.ndarray
    axes: dict[str, list[str]]
    """The keys that each policy is swept over."""
    used: set[str]
    """The parameters that some policy takes."""
    own_code: bool
    """Whether a policy, process, matcher or measure is the user's."""

    @property
    def catalogue(self) -> Catalogue:
        return model_of(self.points[0].job.inputs.scenario).catalogue

    @property
    def derived(self) -> tuple[str, ...]:
        return DERIVED

    @property
    def runs(self) -> int:
        return len(self.points) * len(self.seeds)

    @property
    def labels(self) -> list[list[str | float | None]]:
        return [[point.labels.get(key) for key in self.columns] for point in self.points]

    @property
    def scenarios(self) -> dict[int, Scenario]:
        """Each one once, by its `id`."""
        return {id(p.job.inputs.scenario): p.job.inputs.scenario for p in self.points}

    @property
    def spans_differ(self) -> bool:
        """Whether its runs may measure different numbers of slots."""
        spans = {point.job.clock.slots - point.job.clock.warmup for point in self.points}
        return len(spans) > 1 or "warmup_slots" in self.measures

    @functools.cached_property
    def own_totals(self) -> list[str]:
        """The user's own measures that are totals, if any totals need scaling."""
        if not self.spans_differ:
            return []
        return own_totals(point.job for point in self.points)

    def spans(self, runs: Columns) -> Spans:
        """The slots that its runs have measured."""
        slots = np.array([point.job.clock.slots for point in self.points])
        warmup = np.array([point.job.clock.warmup for point in self.points])
        return Spans.of(slots, warmup, runs)


def _values(key: str, value: Any) -> list[Any]:
    edges = key == "graph" and isinstance(value, list) and value and np.ndim(value[0]) == 1
    values = [value] if edges else listed(value)
    if not values or (key in PARAMETERS and value is not None and None in values):
        raise ValueError(f"{key} must have at least one value and no null, got {value!s:.60}")
    return values


def _require_distinct(key: str, values: list[Any]) -> None:
    if len(set(map(label, values))) < len(values):
        raise ValueError(f"{key} lists a value twice; give each once")


def _combinations(axes: Mapping[str, list[Any]], keys: list[str]) -> Iterator[Config]:
    for values in itertools.product(*(axes[key] for key in keys)):
        yield dict(zip(keys, values, strict=True))


def seeds_of(config: Config) -> np.ndarray:
    starts, count = _values("seed", config["seed"]), whole("seeds", config["seeds"], 1, MOST_SEEDS)
    whole("the number of seeds", len(starts) * count, 1, MOST_SEEDS)
    _require_distinct("seed", starts)
    firsts = np.array([whole("seed", start, 0) for start in starts], np.uint32)
    return np.unique(firsts[:, None] + seed_range(0, count))


def _names(group: str, options: list[Config]) -> list[str]:
    names = [str(keys["name"]) for keys in options]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"{group} must list one or more distinct names, got {names}")
    return names


def offered_to(policy: Config, config: Config) -> set[str]:
    """The parameters that have a value for a policy, from its own keys or from the sweep."""
    offered = {key for key in PARAMETERS if policy.get(key, config[key]) is not None}
    if Section(policy, "policy.").flag(MANUAL):
        return offered - (_LIMITS - set(policy))
    return offered


def chosen_by_limits(policy: Config, config: Config) -> set[str]:
    """The parameters of a policy that its deadline or its buffer chooses."""
    kind = plugins.policy_class(policy)
    tunable = set(PARAMETERS) - _LIMITS
    return kind.sweep_keys(tunable) - kind.sweep_keys(tunable | offered_to(policy, config))


def _taken(kind: type[Policy], fixed: Config, config: Config) -> list[str]:
    """The keys that a policy takes from the sweep."""
    wanted = kind.sweep_keys(offered_to(fixed, config))
    chosen = chosen_by_limits(fixed, config)
    own = [f"policy.{name}" for name in plugins.fields_of(kind) if name not in chosen]
    keys = [
        *(key for key in PARAMETERS if key in wanted and key not in fixed),
        *(key for key in config["axes"] if key in own),
        *RUN_KEYS,
    ]
    return [key for key in keys if f"policy.{key}" not in keys]


def make_grid(config: Config, runs_here: bool = False) -> Grid:
    """Build and check every point, so that bad input fails before anything runs.

    With `runs_here`, each run must also fit in this machine's memory.
    """
    if not isinstance(config["percentiles"], bool):
        raise ValueError(
            f"percentiles must be true or false, got {config['percentiles']!r:.40}; true gives "
            "levels 50, 95 and 99, and any other can be read from delays.csv"
        )
    axes = {key: _values(key, config[key]) for key in (*PARAMETERS, *RUN_KEYS)}
    axes |= {key: _values(key, values) for key, values in config["axes"].items()}
    axes["scenario"], seeds = _names("scenario", config["scenario"]), seeds_of(config)
    worlds = ["scenario", *(key for key in config["axes"] if key.startswith("scenario."))]
    policies = dict(zip(_names("policy", config["policy"]), config["policy"], strict=True))
    kinds = {name: plugins.policy_class(keys) for name, keys in policies.items()}
    known = {f"policy.{name}" for kind in kinds.values() for name in plugins.fields_of(kind)}
    for key in config["axes"]:
        if key not in worlds[1:]:
            one_of("key", key, sorted(known))
    taken = {name: _taken(kinds[name], keys, config) for name, keys in policies.items()}
    count = sum(math.prod(len(axes[key]) for key in (*worlds, *keys)) for keys in taken.values())
    if count > MOST_POINTS or count * len(seeds) > MOST_SEEDS:
        raise ValueError(
            f"the sweep has {count:,} points and {count * len(seeds):,} runs, and the limits are "
            f"{MOST_POINTS:,} and {MOST_SEEDS:,}; split it"
        )
    sizes = room.swept_sizes(config, axes)
    if runs_here:
        room.require_largest_fits(sizes, config)
    for key, listing in axes.items():
        _require_distinct(key, listing)

    measures, identities, points = plugins.build_measures(config["measures"]), Identities(), []
    matchers = {
        repr(pair): plugins.build_matcher(*pair)
        for pair in itertools.product(axes["matcher"], axes["graph"])
    }
    for world in _combinations(axes, worlds):
        keys = config["scenario"][axes["scenario"].index(world["scenario"])]
        scenario = plugins.build_scenario(keys, {key: world[key] for key in worlds[1:]})
        if runs_here:
            room.require_run_fits(scenario, config)
        for name, fixed in policies.items():
            for values in _combinations(axes, taken[name]):
                policy = plugins.build_policy(
                    kinds[name], scenario, plugins.arguments(fixed, values)
                )
                job = make_job(
                    scenario,
                    policy,
                    seeds,
                    slots=values["slots"],
                    warmup=values["warmup"],
                    matcher=matchers[repr((values["matcher"], values["graph"]))],
                    percentiles=config["percentiles"],
                    measures=measures,
                )
                if job.program.window < job.clock.slots < 2 * job.program.window:
                    # This costs far less than a second program for the runs that outwait it.
                    job = job.with_window(2 * job.program.window)
                labels = {key: getattr(policy, key, None) for key in PARAMETERS}
                labels |= {**values, **world, "policy": name}
                points.append(Point({k: label(v) for k, v in labels.items()}, *identities.of(job)))

    swept = [key for key in axes if len(axes[key]) > 1]
    limits = [
        key
        for key in ("deadline", "buffer")
        if config[key] is not None or any(point.labels[key] is not None for point in points)
    ]
    columns = list(
        dict.fromkeys(["policy", "epsilon", "delta", "zeta", *limits, *swept, *config["axes"]])
    )
    built_in = measures_of([point.job for point in points])
    own = list(dict.fromkeys(name for code in identities.codes.values() for name in code.columns))
    reserved = {*columns, *built_in, *DERIVED, SPAN, *(f"{name}_ci" for name in (*built_in, *own))}
    if clash := reserved & set(own):
        raise ValueError(f"measure {min(clash)} has the name of another column; rename it")
    cells = len(built_in + own) * len(points) * len(seeds)
    fits_in_memory("this sweep's table of runs", _BYTES_PER_CELL * cells, "split the sweep")
    return Grid(
        columns,
        built_in + own,
        points,
        seeds,
        {name: [key for key in swept if key in worlds + free] for name, free in taken.items()},
        set().union(*taken.values()),
        any(code.own for code in identities.codes.values()),
    )
