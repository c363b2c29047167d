"""What a user can choose from, and what a user may have meant by an unknown key."""

import difflib
import textwrap
from pathlib import Path
from typing import NoReturn

from todg_jax._checks import one_of
from todg_jax.config.keys import Config
from todg_jax.config.plugins import fields_of, packaged_policies
from todg_jax.core.model import Model, model_for_keys
from todg_jax.specs.keys import conf_dir, load, yaml_files

_HELP_LETTERS = 100
_SLIP = 0.85
"""Two names are so alike, by difflib's measure, if they differ in about one letter."""


def _packaged_scenarios() -> dict[Model, list[str]]:
    """List the packaged scenarios of each model, starting with the default model."""
    names: dict[Model, list[str]] = {model_for_keys({}): []}
    for name in yaml_files("scenario", [conf_dir()]):
        names.setdefault(model_for_keys(load(name, Path.cwd())), []).append(name)
    return names


def packaged_names() -> str:
    """Write the packaged scenarios and policies of each model, for a command's help."""
    lines = []
    for model, scenarios in _packaged_scenarios().items():
        lines.append(f"packaged for {model.name}:")
        for group, names in ("scenarios", scenarios), ("policies", packaged_policies(model)):
            line = f"  {group + ':':11}{', '.join(names)}"
            lines.append(textwrap.fill(line, _HELP_LETTERS, subsequent_indent=" " * 13))
    return "\n".join(lines)


def _is_key_of(model: Model, key: str) -> bool:
    """Ask a model whether its scenarios have a key. It checks their names before their values."""
    keys: Config = {key: None}
    if model.key is not None:
        keys[model.key] = {}
    try:
        model.build(keys)
    except ValueError as error:
        return not str(error).startswith("unknown key")
    return True


def _is_scenario_key(key: str) -> bool:
    first = key.partition(".")[0]
    return any(_is_key_of(model, first) for model in _packaged_scenarios())


def _is_policy_field(key: str) -> bool:
    kinds = [kind for model in _packaged_scenarios() for kind in packaged_policies(model).values()]
    return any(key in fields_of(kind) for kind in kinds)


def refuse_scenario_key(key: str) -> None:
    """Refuse a key under `axes` that is a scenario's, and lacks its prefix."""
    if not key.startswith("policy.") and _is_scenario_key(key):
        raise ValueError(f"unknown key {key!r}; did you mean 'scenario.{key}'?")


def refuse_key(key: str, config: Config) -> NoReturn:
    """Refuse a key that a command does not have. It may belong inside the scenario or policy."""
    inner = None
    if "scenario" in config and _is_scenario_key(key):
        inner = f"scenario.{key}"
    elif "policy" in config and _is_policy_field(key):
        inner = f"policy.{key}"
    if inner is None:
        one_of("key", key.partition(".")[0], config)
    # A scenario's `slot` is as near to the command's `slots`.
    near = difflib.get_close_matches(key, list(config), n=1, cutoff=_SLIP)
    remedy = f"did you mean {' or '.join(map(repr, [inner, *near]))}?"
    if "executor" in config:
        remedy += f" From Python, write axes={{{inner!r}: [...]}}"
    raise ValueError(f"unknown key {key!r}; {remedy}")
