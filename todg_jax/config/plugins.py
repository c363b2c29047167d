"""From a sweep's keys to its scenarios, policies, matchers and measures."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping

import numpy as np

from todg_jax.config.keys import (
    MANUAL,
    OBJECT,
    PARAMETERS,
    RUN_KEYS,
    TRAINED,
    Config,
    listed,
    nested,
    without,
)
from todg_jax.core import policy_file as stored
from todg_jax.core.measure import Measure
from todg_jax.fluid.policies.base import Policy
from todg_jax.fluid.scenario import Scenario
from todg_jax.matching.matchers import Distributed, Matcher
from todg_jax.specs.keys import merge
from todg_jax.specs.scenario import build
from todg_jax.specs.targets import instantiate, locate, subclass


def changed_keys(keys: Config, changes: Config) -> Config:
    """The keys of one scenario of a configuration, with some `scenario.KEY`s changed."""
    merged = without(keys, "name")
    for key, value in changes.items():
        merged = merge(merged, nested(key.removeprefix("scenario."), value))
    return merged


def build_scenario(keys: Config, changes: Config) -> Scenario:
    """One scenario of a configuration, with some `scenario.KEY`s changed."""
    merged = changed_keys(keys, changes)
    if OBJECT not in merged:
        return build(merged, keys["name"])
    if not isinstance(ready := merged.pop(OBJECT), Scenario):
        raise ValueError("this scenario was a Python object, and no file holds it; pass it again")
    if merged:
        raise ValueError(
            f"scenario.{next(iter(merged))} cannot change a Scenario object; give the scenario as "
            "a name, a file or a dictionary"
        )
    return ready


def policy_class(keys: Config) -> type[Policy]:
    target = keys.get("_target_")
    if isinstance(target, type) and issubclass(target, Policy):
        return target
    return subclass("policy._target_", target, Policy)


def fields_of(kind: type[Policy]) -> dict[str, dataclasses.Field]:
    return {field.name: field for field in dataclasses.fields(kind)}


def arguments(fixed: Config, values: Config) -> Config:
    """A policy's own keys, under those of one point."""
    own = without(fixed, "name", "_target_", MANUAL)
    return own | {k.removeprefix("policy."): v for k, v in values.items() if k not in RUN_KEYS}


def build_policy(kind: type[Policy], scenario: Scenario, values: Config) -> Policy:
    if TRAINED in values:
        given = without(values, TRAINED)
        values = stored.read(values[TRAINED]).values(kind) | given
    if isinstance(values.get("deadline"), str) and values["deadline"] == "scenario":
        if scenario.deadline is None:
            raise ValueError("deadline=scenario needs a scenario with a deadline key")
        values = {**values, "deadline": np.array(scenario.deadline)}
    for name, field in fields_of(kind).items():
        if name not in values and field.default is field.default_factory is dataclasses.MISSING:
            key = name if name in PARAMETERS else f"policy.{name}"
            raise ValueError(f"policy {kind.__name__} needs a value; add {key}=...")
    return kind.from_sweep(scenario, values)


def _target_keys(choice: object) -> object:
    """A dotted name is short for a mapping with that `_target_`."""
    return {"_target_": choice} if isinstance(choice, str) and "." in choice else choice


def build_matcher(choice: Matcher | Config, graph: str | list[list[int]]) -> Matcher:
    """A name, or a `_target_` function or class, which is given the other keys."""
    if not isinstance(keys := _target_keys(choice), Mapping):
        return Distributed(graph) if choice == "distributed" else choice  # type: ignore[return-value]
    found = locate("matcher._target_", keys.get("_target_"))
    if not callable(found):
        raise ValueError(f"matcher._target_ {keys['_target_']!r} must be a function or a class")
    options = without(keys, "_target_")
    try:
        inspect.signature(found).bind(*[None] * (not isinstance(found, type)), **options)
    except TypeError as error:
        raise ValueError(f"matcher {keys['_target_']}: {error}") from None
    return found(**options) if isinstance(found, type) else functools.partial(found, **options)


def _build_measure(choice: object) -> Measure:
    if isinstance(choice, Measure):
        return choice
    if isinstance(choice, type) and issubclass(choice, Measure):
        return choice()
    if not isinstance(keys := _target_keys(choice), Mapping):
        raise ValueError(f"measures must list names such as my_module.Mine, got {choice!r:.60}")
    return instantiate("measures", keys, Measure)


def build_measures(choices: object) -> list[Measure]:
    return [] if choices is None else [_build_measure(choice) for choice in listed(choices)]
