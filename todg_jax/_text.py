"""Short texts for values that may be large."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

_MOST_ENTRIES = 12
"""An array or a list with more entries than this is summarised."""
_MOST_LETTERS = 60
"""An error quotes so much of a value of an unknown kind."""
_LONGEST_TEXT = 400
"""An object whose fields would fill more than these four lines gives only their sizes."""


def _is_array(value: object) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic)


def is_plain_array(value: Any) -> bool:
    """Tell whether a value is an array of numbers that can be read: no tracer, and no PRNG key."""
    if not _is_array(value) or isinstance(value, jax.core.Tracer):
        return False
    return not jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _type_of(array: Any) -> str:
    return f"{array.dtype}[{', '.join(map(str, array.shape))}]"


def _members(value: object) -> dict[str, Any] | None:
    """Return the public fields of a named tuple or a dataclass, or None for any other value."""
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return dict(zip(value._fields, value, strict=True))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value) if field.repr]
        return {name: getattr(value, name) for name in names if not name.startswith("_")}
    return None


def call_text(name: str, members: Mapping[str, Any], show: Callable[[Any], str]) -> str:
    """Write some members as the keywords of a call."""
    return f"{name}({', '.join(f'{key}={show(value)}' for key, value in members.items())})"


def _container(value: Any, show: Callable[[Any], str]) -> str | None:
    """Write a dictionary, a list or a plain tuple, or return None for any other value."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {show(item)}" for key, item in value.items()) + "}"
    if type(value) not in (list, tuple):
        return None
    items = [show(item) for item in value[:_MOST_ENTRIES]]
    if len(value) > _MOST_ENTRIES:
        items.append(f"... {len(value):,} in all")
    if isinstance(value, list):
        return f"[{', '.join(items)}]"
    if len(value) == 1:
        return f"({items[0]},)"
    return f"({', '.join(items)})"


def brief(value: Any) -> str:
    """Write a value as `repr` would, but give only the type and shape of a large array."""
    if _is_array(value):
        if not is_plain_array(value) or value.size > _MOST_ENTRIES:
            return _type_of(value)
        return _numbers(np.asarray(value))
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return fields_text(value)
    return _container(value, brief) or repr(value)


def _numbers(array: np.ndarray) -> str:
    if not array.ndim:
        return str(array)
    if array.ndim == 1 and array.dtype.kind == "f":
        return f"[{', '.join(map('{:.4g}'.format, array))}]"
    return f"[{', '.join(map(_numbers, array))}]"


def fields_text(value: object) -> str:
    """Write a named tuple or a dataclass with each of its fields in brief."""
    members = _members(value) or {}
    text = call_text(type(value).__name__, members, brief)
    if len(text) <= _LONGEST_TEXT:
        return text
    return call_text(type(value).__name__, members, _counted)


def _counted(value: Any) -> str:
    """Write a field of a large object: a single array by its shape, and several by their size."""
    arrays = [leaf for leaf in jax.tree.leaves(value) if _is_array(leaf) and leaf.ndim]
    if not arrays:
        return brief(value)
    if _is_array(value):
        return _type_of(value)
    return f"<{type(value).__name__} of {sum(array.size for array in arrays):,} numbers>"


def described(value: Any) -> str:
    """Say what kind of thing a value is, for an error: its members and shapes, but no numbers."""
    members = _members(value)
    if members is None:
        return _outline(value)
    for name, member in vars(type(value)).items():
        if not name.startswith("_") and name not in members and not hasattr(tuple, name):
            members[name] = member
    parts = [f"{name} {_shape_of(member)}".strip() for name, member in members.items()]
    return f"{type(value).__name__} with {', '.join(parts)}"


def _shape_of(member: Any) -> str:
    if _is_array(member) and member.ndim:
        return str(member.shape)
    return ""


def _outline(value: Any) -> str:
    if _is_array(value):
        return f"{value.dtype} of shape {value.shape}"
    return _container(value, described) or f"{value!r:.{_MOST_LETTERS}}"
