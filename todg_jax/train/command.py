"""The train command."""

import argparse
import dataclasses

from todg_jax.analysis.training import train
from todg_jax.config import plugins
from todg_jax.config.keys import PARAMETERS, Config
from todg_jax.config.request import resolve
from todg_jax.fluid.policies.base import Policy
from todg_jax.fluid.scenario import Scenario
from todg_jax.specs.section import Section
from todg_jax.specs.targets import locate

_DEADLINE = 10


def _only(key: str, values: object) -> Config:
    if not isinstance(values, list) or len(values) != 1:
        raise ValueError(f"{key} takes one value here; train each in a command of its own")
    return values[0]


def _policy(scenario: Scenario, keys: Config, offered: Config, own: Config) -> Policy:
    kind = plugins.policy_class(keys)
    if unused := offered.keys() - kind.sweep_keys(offered):
        raise ValueError(f"policy {kind.__name__} does not take {min(unused)} here")
    values = plugins.arguments(keys, offered | own)
    field = plugins.fields_of(kind).get("deadline")
    if field and field.default is dataclasses.MISSING:
        values.setdefault("deadline", "scenario" if scenario.deadline else _DEADLINE)
    return plugins.build_policy(kind, scenario, values)


def main(arguments: argparse.Namespace) -> None:
    config = resolve("train", arguments).config
    own = {key: _only(key, values) for key, values in config.pop("axes").items()}
    changes = {key: own.pop(key) for key in list(own) if key.startswith("scenario.")}
    scenario = plugins.build_scenario(_only("scenario", config.pop("scenario")), changes)
    offered = {key: value for key in PARAMETERS if (value := config.pop(key)) is not None}
    for key, value in offered.items():
        if isinstance(value, list):
            offered[key] = _only(key, value)
    policy, keys = (
        _policy(scenario, _only("policy", config.pop("policy")), offered, own),
        Section(config, ""),
    )
    objective = keys.text("objective")
    config |= {
        "objective": locate("objective", objective) if "." in objective else objective,
        "matcher": plugins.build_matcher(config["matcher"], "ring"),
        "measures": plugins.build_measures(config["measures"]),
        "out": keys.text("out"),
        "overwrite": keys.flag("overwrite"),
    }
    print(f"{train(scenario, policy, **config)}\nThe policy is in {config['out']}")
