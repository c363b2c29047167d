"""The train command."""

import argparse
import dataclasses
from typing import Any

from todg_jax.analysis.training import train
from todg_jax.config import plugins
from todg_jax.config.keys import Config, listed, parameters
from todg_jax.config.request import resolve
from todg_jax.core.model import model_of
from todg_jax.core.policy import BasePolicy
from todg_jax.specs.section import Section
from todg_jax.specs.targets import locate
from todg_jax.world.world import World

_DEADLINE = 10
"""The slots for a policy that needs a deadline, if neither the user nor the scenario gives one."""


def _only(key: str, value: object) -> Any:
    """Return a key's value, which must not be swept."""
    values = listed(value)
    if len(values) != 1:
        raise ValueError(f"{key} takes one value here; train each in a command of its own")
    return values[0]


def _policy(scenario: World, keys: Config, offered: Config, fields: Config) -> BasePolicy:
    """Build the policy from its own keys, the shared parameters, and any `policy.KEY`s."""
    kind = plugins.policy_class(keys, model_of(scenario))
    unused = offered.keys() - kind.sweep_keys(offered)
    if unused:
        raise ValueError(f"policy {kind.__name__} does not take {min(unused)} here")
    values = plugins.arguments(keys, offered | fields)
    deadline = plugins.fields_of(kind).get("deadline")
    if deadline and deadline.default is dataclasses.MISSING:
        values.setdefault("deadline", "scenario" if scenario.deadline else _DEADLINE)
    return plugins.build_policy(kind, scenario, values)


def _objective(config: Config, scenario: World) -> object:
    if config["objective"] is None:
        return model_of(scenario).catalogue.score
    name = Section(config, "").text("objective")
    if "." in name:
        return locate("objective", name)
    return name


def main(arguments: argparse.Namespace) -> None:
    config = resolve("train", arguments).config
    fields = {key: _only(key, values) for key, values in config.pop("axes").items()}
    changes = {key: fields.pop(key) for key in list(fields) if key.startswith("scenario.")}
    scenario = plugins.build_scenario(_only("scenario", config.pop("scenario")), changes)
    shared = {key: config.pop(key) for key in parameters()}
    offered = {key: _only(key, value) for key, value in shared.items() if value is not None}
    policy = _policy(scenario, _only("policy", config.pop("policy")), offered, fields)
    # The keys that remain are the keywords of `train`.
    keys = Section(config, "")
    config |= {
        "objective": _objective(config, scenario),
        "matcher": plugins.build_matcher(config["matcher"], "ring"),
        "measures": plugins.build_measures(config["measures"]),
        "out": keys.text("out"),
        "overwrite": keys.flag("overwrite"),
    }
    print(f"{train(scenario, policy, **config)}\nThe policy is in {config['out']}")
