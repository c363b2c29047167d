"""Finding and building a user's plug-in from a `_target_` key."""

import dataclasses
import pkgutil
import re
from collections.abc import Mapping
from typing import TypeVar

from todg_jax._checks import one_of
from todg_jax._node import Node
from todg_jax.core.policy_file import name_of

Plugin = TypeVar("Plugin", bound=Node)
_RELEASED_PATH = re.compile(r"^todg_jax\.(?:policies|model)\.\w+\.(?=[A-Z]\w*$)")
"""The module of a public class, as earlier releases wrote it into a sweep's config.yaml."""


def current_name(target: str) -> str:
    """Turn a name such as `todg_jax.policies.todg.TODG` into the public `todg_jax.TODG`."""
    return _RELEASED_PATH.sub("todg_jax.", target)


def locate(key: str, target: object) -> object:
    """Return the object that a dotted name such as `my_module.Mine` stands for."""
    try:
        return pkgutil.resolve_name(current_name(str(target)))
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"{key} {target!r} cannot be imported: {error}") from None


def subclass(key: str, target: object, base: type[Plugin]) -> type[Plugin]:
    """Return the class that a dotted name stands for, which must derive from `base`."""
    found = locate(key, target)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise ValueError(f"{key} {target!r} must be a subclass of {name_of(base)}")
    return found


def instantiate(key: str, keys: Mapping[str, object], base: type[Plugin]) -> Plugin:
    """Build an object of a mapping's `_target_` class, with the other keys as its fields."""
    kind = subclass(f"{key}._target_", keys.get("_target_"), base)
    fields = {field.name: field for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    values = {name: value for name, value in keys.items() if name != "_target_"}
    for name in values:
        one_of(f"key of {key}", name, fields)
    for name, field in fields.items():
        if name not in values and field.default is field.default_factory is dataclasses.MISSING:
            raise ValueError(f"{key}.{name} is missing")
    return kind(**values)
