"""From a sweep's keys to its scenarios, policies, matchers and measures."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from todg_jax.config.keys import (
    MANUAL,
    OBJECT,
    RUN_KEYS,
    TRAINED,
    Config,
    listed,
    nested,
    parameters,
    without,
)
from todg_jax.core import policy_file as stored
from todg_jax.core.measure import Measure
from todg_jax.core.model import Model
from todg_jax.core.policy import BasePolicy
from todg_jax.matching.matchers import Distributed, Matcher
from todg_jax.specs.keys import conf_dir, merge, read_keys, yaml_files
from todg_jax.specs.scenario import build
from todg_jax.specs.targets import instantiate, locate
from todg_jax.world.world import World


def changed_keys(keys: Config, changes: Config) -> Config:
    """Return the keys of one scenario of a configuration, with some `scenario.KEY`s changed."""
    merged = without(keys, "name")
    for key, value in changes.items():
        merged = merge(merged, nested(key.removeprefix("scenario."), value))
    return merged


def build_scenario(keys: Config, changes: Config) -> Any:
    """Build one scenario of a configuration, with some `scenario.KEY`s changed."""
    merged = changed_keys(keys, changes)
    if OBJECT not in merged:
        return build(merged, keys["name"])
    ready = merged.pop(OBJECT)
    if not isinstance(ready, World):
        raise ValueError("this scenario was a Python object, and no file holds it; pass it again")
    if merged:
        raise ValueError(
            f"scenario.{next(iter(merged))} cannot change a Scenario object; give the scenario as "
            "a name, a file or a dictionary"
        )
    return ready


def _located(target: object) -> object:
    """Return the class that a policy's `_target_` is, or names."""
    if isinstance(target, type):
        return target
    return locate("policy._target_", target)


def is_policy_of(target: object, model: Model) -> bool:
    """Tell whether a `_target_` is a class of policies of this model."""
    kind = _located(target)
    return isinstance(kind, type) and issubclass(kind, model.policy_type)


def packaged_policies(model: Model) -> dict[str, type[BasePolicy]]:
    """Return the class of each of a model's policies in conf/policy, by its name."""
    kinds: dict[str, Any] = {}
    for name, path in yaml_files("policy", [conf_dir()]).items():
        for target in listed(read_keys(path)["_target_"]):
            if is_policy_of(target, model):
                kinds[name] = _located(target)
    return kinds


def policy_class(keys: Config, model: Model) -> type[BasePolicy]:
    """Return the class of a policy, which must be one of this model."""
    target = keys.get("_target_")
    kind = _located(target)
    if not (isinstance(kind, type) and issubclass(kind, BasePolicy)):
        base = stored.name_of(model.policy_type)
        raise ValueError(f"policy._target_ {target!r} must be a subclass of {base}")
    if not issubclass(kind, model.policy_type):
        names = ", ".join([*packaged_policies(model), "one of your own"])
        raise ValueError(
            f"policy {keys['name']} is of another model than the scenario, which is one of "
            f"{model.name}; choose among {names}"
        )
    return kind


def fields_of(kind: type[BasePolicy]) -> dict[str, dataclasses.Field]:
    return {field.name: field for field in dataclasses.fields(kind)}


def arguments(fixed: Config, values: Config) -> Config:
    """Return a policy's own keys, under those of one point."""
    own = without(fixed, "name", "_target_", MANUAL)
    return own | {k.removeprefix("policy."): v for k, v in values.items() if k not in RUN_KEYS}


def build_policy(kind: type[BasePolicy], scenario: World, values: Config) -> BasePolicy:
    """Build a policy from the values that `arguments` gives."""
    if TRAINED in values:
        given = without(values, TRAINED)
        values = stored.read(values[TRAINED]).values(kind) | given
    if isinstance(values.get("deadline"), str) and values["deadline"] == "scenario":
        if scenario.deadline is None:
            raise ValueError("deadline=scenario needs a scenario with a deadline key")
        values = {**values, "deadline": np.array(scenario.deadline)}
    for name, field in fields_of(kind).items():
        if name not in values and field.default is field.default_factory is dataclasses.MISSING:
            key = name if name in parameters() else f"policy.{name}"
            raise ValueError(f"policy {kind.__name__} needs a value; add {key}=...")
    return kind.from_sweep(scenario, values)


def _target_keys(choice: object) -> Any:
    """Spell out a dotted name, which is short for a mapping with that `_target_`."""
    if isinstance(choice, str) and "." in choice:
        return {"_target_": choice}
    return choice


def build_matcher(choice: Matcher | Config, graph: str | list[list[int]]) -> Matcher:
    """Build a matcher from its name, or from a `_target_` that is given the other keys."""
    keys = _target_keys(choice)
    if keys == "distributed":
        return Distributed(graph)
    if not isinstance(keys, Mapping):
        return keys
    code = locate("matcher._target_", keys.get("_target_"))
    if not callable(code):
        raise ValueError(f"matcher._target_ {keys['_target_']!r} must be a function or a class")
    options = without(keys, "_target_")
    # A class is built from the options. A function gets them after the weights.
    weights = [] if isinstance(code, type) else [None]
    try:
        inspect.signature(code).bind(*weights, **options)
    except TypeError as error:
        raise ValueError(f"matcher {keys['_target_']}: {error}") from None
    if isinstance(code, type):
        return code(**options)
    return functools.partial(code, **options)


def _build_measure(choice: object) -> Measure:
    if isinstance(choice, Measure):
        return choice
    if isinstance(choice, type) and issubclass(choice, Measure):
        return choice()
    keys = _target_keys(choice)
    if not isinstance(keys, Mapping):
        raise ValueError(f"measures must list names such as my_module.Mine, got {choice!r:.60}")
    return instantiate("measures", keys, Measure)


def build_measures(choices: object) -> list[Measure]:
    if choices is None:
        return []
    return [_build_measure(choice) for choice in listed(choices)]
