"""A configuration's keys, and their values as plain data."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import yaml

from todg_jax._node import Node
from todg_jax.core.model import model_for_keys
from todg_jax.core.policy_file import public_name
from todg_jax.specs.bounds import require_shallow
from todg_jax.specs.keys import map_values
from todg_jax.specs.targets import current_name

Config = dict[str, Any]
GROUPS = ("scenario", "policy")
"""Keys whose value is a list of options, each a mapping with a name."""
RUN_KEYS = ("slots", "warmup", "matcher", "graph")
PLACEMENT = ("out", "overwrite", "chunk", "executor", "address", "workers", "gpus", "backend")
"""Keys that say where and how a sweep runs, and have no bearing on its results."""
OBJECT = "_object_"
"""The key that holds a `Scenario` which was given ready-made."""
TRAINED = "_trained_"
"""The key that names the file from which a policy takes the fields that have no key."""
MANUAL = "_manual_"
"""The key of a policy that takes no limit, such as a deadline, from the sweep."""
GLOBBED = "_globbed_"
"""The key of a scenario or policy that a glob has found, and that may be of another model."""


def parameters() -> Sequence[str]:
    """List the keys that go to each policy that has a use for them: the default model's."""
    return model_for_keys({}).reporting.parameters


def listed(value: Any) -> list[Any]:
    """Return the values of a key that takes one value or a list of them."""
    if isinstance(value, list):
        return list(value)
    return [value]


def nested(key: str, value: Any) -> Config:
    """Return the mapping {"a": {"b": value}} for the key "a.b"."""
    require_shallow(key, key.count("."))
    first, _, rest = key.partition(".")
    if rest:
        value = nested(rest, value)
    return {first: value}


def dotted(key: str, value: object) -> Iterator[tuple[str, Any]]:
    """Undo `nested`: yield every value inside `value`, with its dotted key."""
    if isinstance(value, Mapping):
        for inner, part in value.items():
            yield from dotted(f"{key}.{inner}", part)
    else:
        yield key, value


def without(keys: Mapping[str, Any], *names: str) -> Config:
    """Copy some keys, but not those of these names."""
    return {key: value for key, value in keys.items() if key not in names}


def from_python(value: object) -> Any:
    """Return a value with its tuples, ranges and arrays as lists, and its paths as text."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: from_python(part) for key, part in value.items()}
    # A named tuple is an object of the user's, and stays one.
    if isinstance(value, list | range) or type(value) is tuple:
        return [from_python(part) for part in value]
    if isinstance(value, Path):
        return str(value)
    return value


def plain(value: object) -> Any:
    """Return what a file can hold of a value. Classes and functions become their dotted names."""
    return map_values(_plain_object, from_python(value))


def _plain_object(value: object) -> Any:
    if isinstance(value, str):
        return current_name(value)
    if value is None or isinstance(value, int | float):
        return value
    if hasattr(value, "__qualname__"):
        return public_name(value) or f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, Node) and not type(value).__module__.startswith("todg_jax."):
        return plain({"_target_": type(value), **vars(value)})
    return f"<{type(value).__name__}>"


def label(value: object) -> str | float | None:
    """Return a value as one cell of a table."""
    cell = plain(value)
    if isinstance(cell, list | dict):
        return json.dumps(cell)
    return cell


def settings(config: Config) -> Config:
    """Return the keys that decide the results. A group with one option loses its list."""
    keys = plain(without(config, *PLACEMENT))
    return keys | {group: keys[group][0] for group in GROUPS if len(keys[group]) == 1}


class _QuotingDumper(yaml.SafeDumper):
    """A writer that quotes text such as 1e3, which our reader would take for a number."""


_QuotingDumper.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+.\d][\d.,eE+-]*$"), list("-+.0123456789")
)


def as_yaml(keys: Config) -> str:
    """Return plain keys as the text of a YAML file."""
    return yaml.dump(
        keys, Dumper=_QuotingDumper, sort_keys=False, allow_unicode=True, default_flow_style=None
    )
