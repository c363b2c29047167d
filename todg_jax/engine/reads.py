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

from todg_jax.engine.fingerprint import as_numpy, digest

_PLAIN = (type(None), numbers.Number, str, bytes, range, slice, enum.Enum, os.PathLike)
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_IMPLICIT = ("__call__", "__wrapped__")
"""Attributes that a call reaches without naming them."""


def _package(value: object) -> str:
    return str(getattr(value, "__module__", "")).partition(".")[0]


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yield a function's code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _text(value: object) -> str:
    """Return a constant's text, which is the same in every process."""
    # The order of a set, and the address in the text of inner code, change between processes.
    if isinstance(value, Set):
        return repr(sorted(map(repr, value)))
    if isinstance(value, types.CodeType):
        return "code"
    return repr(value)


def _content(value: Any) -> str | None:
    """Return the text of a value that holds only data, or else None."""
    if isinstance(value, (*_PLAIN, Set)):
        return _text(value)
    if isinstance(value, list | tuple) and all(isinstance(item, _PLAIN) for item in value):
        return repr(value)
    if not hasattr(type(value), "__array__"):
        return None
    array = as_numpy(value)
    if array.dtype == object:
        return repr(array.tolist())
    return f"{array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"


class _Reader:
    """Follows what one function reads."""

    def __init__(self, function: Callable) -> None:
        self._package = _package(function)
        self.names = set(_IMPLICIT)
        """The names of globals and attributes in all the code that has been met."""

    def _is_the_users(self, function: types.FunctionType) -> bool:
        if _package(function) == "todg_jax":
            return False
        # The user's own package may be installed among the libraries.
        in_library = function.__code__.co_filename.startswith(_LIBRARY_FOLDERS)
        return _package(function) == self._package or not in_library

    def _of_function(self, function: types.FunctionType) -> tuple[object, dict[str, Any]]:
        """Open a function. A library's is known by its name and the values that it closes over."""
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
        texts = [(code.co_code, code.co_names, [*map(_text, code.co_consts)]) for code in codes]
        return texts, parts

    def _attributes(self, value: object) -> dict[str, Any]:
        """Return the attributes of an object that may be read. No property is run."""
        parts = {}
        # A library may read any data of a dataclass or of a callable object.
        state = {} if isinstance(value, type) else getattr(value, "__dict__", {})
        for name, part in state.items():
            if dataclasses.is_dataclass(value) or (callable(value) and _content(part)):
                parts[name] = part
        # Of anything else, only what some code names can be read.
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
        """Return what describes a value itself, and the other values that it holds, by name."""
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
        """Hash all that a function reaches, breadth first, so that each has its shortest name."""
        digests: dict[str, str] = {}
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
            # Two values may have one name, as a variable that is called "code" does.
            digests[path] = digest(digests.get(path), description)[:16]
        return digests


def reads_of(function: Callable) -> dict[str, str]:
    """Hash a function's "code", and each value that it reads, under its dotted name."""
    reader = _Reader(function)
    while True:
        # Code that is met late may name attributes of objects that were met early.
        known = len(reader.names)
        digests = reader.digests(function)
        if len(reader.names) == known:
            return digests
