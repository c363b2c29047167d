"""A configuration's keys, and their values as plain data."""

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import yaml

from todg_jax._node import Node
from todg_jax.specs.bounds import require_shallow

Config = dict[str, Any]
GROUPS = ("scenario", "policy")
PARAMETERS = ("epsilon", "delta", "zeta", "deadline", "buffer")
RUN_KEYS = ("slots", "warmup", "matcher", "graph")
PLACEMENT = ("out", "overwrite", "chunk", "executor", "address", "workers", "gpus", "backend")
"""Keys that say where and how a sweep runs, and have no bearing on its results."""
OBJECT = "_object_"
"""The key that holds a `Scenario` which was given ready-made."""
TRAINED = "_trained_"
"""The key that names the file from which a policy takes the fields that have no key."""
MANUAL = "_manual_"
"""The key of a policy that takes no deadline or buffer from the sweep."""


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list) else [value]


def nested(key: str, value: object) -> Config:
    """{"a": {"b": value}} for the key "a.b"."""
    require_shallow(key, key.count("."))
    first, _, rest = key.partition(".")
    return {first: nested(rest, value) if rest else value}


def dotted(key: str, value: object) -> Iterator[tuple[str, Any]]:
    """The reverse of `nested`: every value inside `value`, with its dotted key."""
    if isinstance(value, Mapping):
        for inner, part in value.items():
            yield from dotted(f"{key}.{inner}", part)
    else:
        yield key, value


def from_python(value: object) -> Any:
    """Tuples, ranges and arrays as lists, and paths as text. Other objects stay."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: from_python(part) for key, part in value.items()}
    if isinstance(value, list | range) or type(value) is tuple:
        return [from_python(part) for part in value]
    return str(value) if isinstance(value, Path) else value


def plain(value: object) -> Any:
    """What a file can hold of a value. Classes and functions become their dotted names."""
    value = from_python(value)
    if isinstance(value, dict):
        return {key: plain(part) for key, part in value.items()}
    if isinstance(value, list):
        return [plain(part) for part in value]
    if value is None or isinstance(value, str | int | float):
        return value
    if hasattr(value, "__qualname__"):
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, Node) and not type(value).__module__.startswith("todg_jax."):
        return plain({"_target_": type(value), **vars(value)})
    return f"<{type(value).__name__}>"


def label(value: object) -> str | float | None:
    """A value as one cell of a table."""
    cell = plain(value)
    return json.dumps(cell) if isinstance(cell, list | dict) else cell


def settings(config: Config) -> Config:
    """The keys that decide the results. A group with one option is written without a list."""
    keys = {key: plain(value) for key, value in config.items() if key not in PLACEMENT}
    return keys | {group: keys[group][0] for group in GROUPS if len(keys[group]) == 1}


class _QuotingDumper(yaml.SafeDumper):
    """Quotes text such as 1e3 that the reader would take for a number."""


_QuotingDumper.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+.\d][\d.,eE+-]*$"), list("-+.0123456789")
)


def as_yaml(keys: Config) -> str:
    return yaml.dump(
        keys, Dumper=_QuotingDumper, sort_keys=False, allow_unicode=True, default_flow_style=None
    )
