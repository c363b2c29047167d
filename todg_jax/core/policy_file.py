"""A policy in a file: a NumPy archive of its arrays, with a JSON header and no pickle.

No code is stored. A function, or a pytree of a class of its own, is taken from a policy in memory.
"""

import dataclasses
import json
import sys
import typing
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from todg_jax._checks import is_traced
from todg_jax._tracing import is_key
from todg_jax._types import Tree
from todg_jax.core.policy import BasePolicy
from todg_jax.files.atomic import atomic

FORMAT_VERSION = 1
_MOST_BYTES = 2**30
_PLAIN = (type(None), bool, int, float, str)
_SEQUENCES = {"list": list, "tuple": tuple}


def public_name(code: object) -> str | None:
    """Return the name under which this package, or a model's package in it, exports some code."""
    module = str(getattr(code, "__module__", "")).split(".")
    name = getattr(code, "__qualname__", "")
    if module[0] != "todg_jax":
        return None
    for package in "todg_jax", ".".join(module[:2]):
        exported = name in getattr(sys.modules[package], "__all__", ())
        # The name is not enough, since two models may each have a class of that name.
        if exported and getattr(sys.modules[package], name) is code:
            return f"{package}.{name}"
    return None


def name_of(code: object) -> str:
    """Return the dotted name of a class, a function, or an object's class, as files hold it."""
    named: Any = code if hasattr(code, "__qualname__") else type(code)
    module = str(named.__module__)
    if module.startswith("todg_jax."):
        # Private modules move between releases, so no file names one.
        return public_name(named) or f"todg_jax.{named.__qualname__}"
    return f"{module}.{named.__qualname__}"


def _encoded(value: Tree, arrays: dict[str, np.ndarray]) -> Any:
    """`value` as JSON, with its arrays added to `arrays`."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        name, leaf = f"array_{len(arrays)}", typing.cast(jax.Array, value)
        arrays[name] = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        return {"key": [name, str(jax.random.key_impl(leaf))]} if is_key(leaf) else {"array": name}
    if type(value) in _SEQUENCES.values():
        return {type(value).__name__: [_encoded(part, arrays) for part in value]}
    if type(value) is dict and all(type(key) in _PLAIN for key in value):
        return {"dict": [[key, _encoded(part, arrays)] for key, part in value.items()]}
    parts = [_encoded(x, arrays) for x in jax.tree.leaves(value) if x is not value]
    return {"code": [name_of(value), parts]}


class Stored(NamedTuple):
    """A file's contents."""

    path: Path
    target: str
    """The policy's class."""
    fields: dict[str, Any]
    training: Tree
    arrays: Mapping[str, np.ndarray]

    def decoded(self, value: Any, like: Tree = None) -> Tree:
        """A value of the header. `like` has the code that the file can only name."""
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        if kind == "array":
            return self.arrays[content]
        if kind == "key":
            return jax.random.wrap_key_data(
                jax.device_put(self.arrays[content[0]]), impl=content[1]
            )
        if kind == "dict":
            known = like if isinstance(like, dict) else {}
            return {key: self.decoded(part, known.get(key)) for key, part in content}
        if kind in _SEQUENCES:
            known = dict(enumerate(like)) if isinstance(like, list | tuple) else {}
            return _SEQUENCES[kind](self.decoded(x, known.get(i)) for i, x in enumerate(content))
        (name, parts), (leaves, structure) = content, jax.tree.flatten(like)
        if name_of(like) != name or (parts and len(parts) != len(leaves)):
            raise ValueError(
                f"{self.path} needs {name}, and holds no code; make that the field's default, or "
                "use load_policy(path, like=a policy that has it)"
            )
        return jax.tree.unflatten(structure, map(self.decoded, parts, leaves)) if parts else like

    def values(self, kind: type[BasePolicy], like: BasePolicy | None = None) -> dict[str, Tree]:
        """The stored fields, as arguments of a class."""
        models = vars(like) if like is not None else {}
        for field in dataclasses.fields(kind):
            made = field.default_factory
            models = {field.name: field.default if made is dataclasses.MISSING else made()} | models
        if unknown := self.fields.keys() - models.keys():
            raise ValueError(
                f"{self.path} is of {self.target}; {kind.__name__} has no {min(unknown)}"
            )
        try:
            return {name: self.decoded(value, models[name]) for name, value in self.fields.items()}
        except (KeyError, TypeError, IndexError):
            raise ValueError(
                f"{self.path} is damaged: its header does not fit its arrays"
            ) from None


def write(path: Path, policy: BasePolicy, training: Tree = None) -> None:
    arrays: dict[str, Any] = {}
    names = [field.name for field in dataclasses.fields(policy) if field.init]
    header = {
        "format_version": FORMAT_VERSION,
        "policy": name_of(type(policy)),
        "fields": {name: _encoded(getattr(policy, name), arrays) for name in names},
        "training": _encoded(training, arrays),
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez(file, header=json.dumps(header).encode(), **arrays)


def read(path: str | Path) -> Stored:
    path = Path(path).expanduser()
    if not path.is_file():
        raise ValueError(f"there is no file of weights at {path}")
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size <= _MOST_BYTES:
            with np.load(path, allow_pickle=False) as opened:
                arrays = dict(opened)
            header = json.loads(arrays.pop("header").item())
            if (version := header["format_version"]) <= FORMAT_VERSION:
                fields = dict(header["fields"])
                return Stored(path, str(header["policy"]), fields, header["training"], arrays)
    except Exception:  # A damaged archive can fail in any way.
        raise ValueError(f"{path} is not a policy that train has saved, or is damaged") from None
    if size > _MOST_BYTES:
        raise ValueError(f"{path} unpacks to over {_MOST_BYTES:,} bytes, the limit for a policy")
    raise ValueError(
        f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}; "
        "upgrade todg-jax"
    )


def checked_weights(
    kind: type[BasePolicy], weights: object, shapes: Mapping[str, tuple[int, ...]]
) -> dict[str, Any]:
    """Return a policy's weights of these shapes, given as arrays or as the file of a training."""
    if isinstance(weights, str | Path):
        weights = read(weights).values(kind).get("weights")
    if not isinstance(weights, Mapping):
        weights = {}
    if {name: np.shape(table) for name, table in weights.items()} != shapes:
        raise ValueError(f"weights must be those of a {kind.__name__} policy, with shapes {shapes}")
    if is_traced(weights):
        return dict(weights)
    tables = {name: np.asarray(table, float) for name, table in weights.items()}
    if not all((abs(table) < 1e30).all() for table in tables.values()):
        raise ValueError("weights must be finite")
    return tables
