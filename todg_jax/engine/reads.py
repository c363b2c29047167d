"""A fingerprint of a Python function that JAX may be unable to trace: its code and what it reads.

The function is never called. Its globals, closure and defaults are followed through containers,
the user's other functions, and those attributes of objects and modules that its code names.
"""

import dataclasses
import enum
import functools
import hashlib
import inspect
import numbers
import os
import sysconfig
import types
from collections.abc import Callable, Iterator, Mapping, Set
from typing import Any

import jax
import numpy as np

from todg_jax._tracing import is_key
from todg_jax.engine.fingerprint import digest

_PLAIN = (type(None), numbers.Number, str, bytes, range, slice, enum.Enum, os.PathLike)
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_IMPLICIT = ("__call__", "__wrapped__")
"""Attributes that a call reaches without naming them."""


def _package(value: object) -> str:
    return str(getattr(value, "__module__", "")).partition(".")[0]


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    """A function's code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _text(value: object) -> str:
    """A constant's text, which is the same in every process."""
    if isinstance(value, Set):
        return repr(sorted(map(repr, value)))
    return "code" if isinstance(value, types.CodeType) else repr(value)


def _content(value: Any) -> str | None:
    """The text of a value that holds only data, or else None."""
    if isinstance(value, (*_PLAIN, Set)):
        return _text(value)
    if isinstance(value, list | tuple) and all(isinstance(item, _PLAIN) for item in value):
        return repr(value)
    if not hasattr(type(value), "__array__"):
        return None
    array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
    if array.dtype == object:
        return repr(array.tolist())
    return f"{array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"


class _Reader:
    def __init__(self, function: Callable) -> None:
        self._package = _package(function)
        self.names = set(_IMPLICIT)
        """The names of globals and attributes in all the code that has been met."""

    def _is_the_users(self, function: types.FunctionType) -> bool:
        if _package(function) in (self._package, "todg_jax"):
            return _package(function) != "todg_jax"
        return not function.__code__.co_filename.startswith(_LIBRARY_FOLDERS)

    def _of_function(self, function: types.FunctionType) -> tuple[object, dict[str, Any]]:
        """A library's function is known by its name, and by the values that it closes over."""
        parts = {}
        cells = function.__closure__ or ()
        for name, cell in zip(function.__code__.co_freevars, cells, strict=True):
            if cell != types.CellType():  # A variable that has no value yet has an empty cell.
                parts[name] = cell.cell_contents
        if not self._is_the_users(function):
            return (function.__module__, function.__qualname__), parts
        codes = list(_codes(function.__code__))
        names = {name for code in codes for name in code.co_names}
        self.names |= names
        parts |= {name: function.__globals__[name] for name in names & function.__globals__.keys()}
        parts["defaults"] = function.__defaults__, function.__kwdefaults__
        return [(c.co_code, c.co_names, [*map(_text, c.co_consts)]) for c in codes], parts

    def _attributes(self, value: object) -> dict[str, Any]:
        """Those that some code names, and all the data of a dataclass or a callable object, which
        a library may read. No property is run."""
        parts = {}
        state = {} if isinstance(value, type) else getattr(value, "__dict__", {})
        for name, part in state.items():
            if dataclasses.is_dataclass(value) or (callable(value) and _content(part)):
                parts[name] = part
        for name in self.names:
            part = inspect.getattr_static(value, name, None)
            if isinstance(part, types.MemberDescriptorType):
                part = getattr(value, name, None)
            if isinstance(part, property):
                part = part.fget
            if part is not None:
                parts[name] = part
        return parts

    def opened(self, value: Any) -> tuple[object, dict[str, Any]]:
        """What describes a value itself, and the other values that it holds, by name."""
        if isinstance(value, types.FunctionType):
            return self._of_function(value)
        if isinstance(value, types.MethodType):
            return "method", {"function": value.__func__, "self": value.__self__}
        if isinstance(value, functools.partial):
            return "partial", {"function": value.func, "arguments": (value.args, value.keywords)}
        if isinstance(value, Mapping):
            return sorted(map(str, value)), {str(key): item for key, item in value.items()}
        if isinstance(value, list | tuple):
            return len(value), {str(place): item for place, item in enumerate(value)}
        return getattr(value, "__name__", type(value).__name__), self._attributes(value)

    def digests(self, function: Callable) -> dict[str, str]:
        found: dict[str, str] = {}
        opened = {}
        waiting = [("code", function)]
        while waiting:
            path, value = waiting.pop(0)
            description: object = _content(value)
            if description is None and id(value) not in opened:
                opened[id(value)] = value  # It is held, so that no other value takes its id.
                description, parts = self.opened(value)
                prefix = "" if value is function else f"{path}."
                waiting += [(prefix + name, parts[name]) for name in sorted(parts)]
            found[path] = digest(found.get(path), description)[:16]
        return found


def reads_of(function: Callable) -> dict[str, str]:
    """A digest of the function's "code", and of each value that it reads, by its dotted name."""
    reader = _Reader(function)
    while True:
        # Code that is met late may name attributes of objects that were met early.
        known = len(reader.names)
        found = reader.digests(function)
        if len(reader.names) == known:
            return found
