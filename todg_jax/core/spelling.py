"""Methods of a user's plug-in that look like those of its protocol, but will not be called so."""

import difflib
import functools
import inspect
import types
import warnings
from collections.abc import Iterator

_LIKENESS = 0.75
"""Names that share so much of their letters differ by a slip, as `wieght` and `weight` do."""
_STEM = 4
"""Words with so many first letters in common are forms of one, as `decision` and `decide` are."""
_TELLING_ARGUMENTS = 3
"""A method that takes so many of the protocol's arguments, and no other, is meant for it."""


def is_built_in(code: object) -> bool:
    """Tell whether a class or a function is this package's."""
    return str(getattr(code, "__module__", "")).partition(".")[0] == "todg_jax"


def _functions(kinds: list[type]) -> dict[str, types.FunctionType]:
    """Return the plain methods of some classes. That of an earlier class hides any other."""
    members = {name: member for kind in reversed(kinds) for name, member in vars(kind).items()}
    return {name: member for name, member in members.items() if inspect.isfunction(member)}


def _arguments(function: types.FunctionType) -> list[str]:
    return list(inspect.signature(function).parameters)[1:]


def usage_of(kind: type, method: str) -> list[str]:
    """List the arguments of a method, as the class that introduces it names them."""
    bases = [base for base in reversed(kind.__mro__) if is_built_in(base)]
    return _arguments(_functions(bases)[method])


def _names_in(code: types.CodeType) -> Iterator[str]:
    """Yield the attributes and the texts that some code mentions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)
        elif isinstance(constant, str):
            yield constant


def _mentioned(kinds: list[type]) -> set[str]:
    """Return the names that the methods of some classes use, and the functions that those call."""
    names: set[str] = set()
    waiting = [member for kind in kinds for member in vars(kind).values()]
    while waiting:
        member = waiting.pop()
        # A property, a class method and a decorated function each hold the real one.
        for holder in ("fget", "func", "__wrapped__"):
            member = getattr(member, holder, member)
        if inspect.isfunction(member):
            new = set(_names_in(member.__code__)) - names
            names |= new
            values = [member.__globals__.get(name) for name in new]
            waiting += filter(inspect.isfunction, values)
    return names


def _is_meant_as(name: str, arguments: list[str], meant: str, usage: list[str]) -> bool:
    """Tell whether a method was meant as one of the protocol, by its name and its arguments.

    A helper for the user's own script may have a like name, but it takes other things.
    """
    if arguments == usage and len(usage) >= _TELLING_ARGUMENTS:
        return True
    name = name.lower().strip("_")
    has_known_argument = any(due.startswith(given) for given in arguments for due in usage)
    has_the_count = len(arguments) == len(usage)
    if difflib.SequenceMatcher(None, name, meant).ratio() >= _LIKENESS:
        return has_known_argument or has_the_count
    stem = max(meant.split("_"), key=len)[:_STEM]
    has_the_stem = any(word.startswith(stem) for word in name.split("_"))
    return has_the_stem and has_known_argument and has_the_count


@functools.cache
def _doubts(kind: type, base: type) -> list[str]:
    own_kinds = [each for each in kind.__mro__ if not is_built_in(each) and each is not object]
    own = _functions(own_kinds)
    protocol = [name for name in _functions([base]) if not name.startswith("_")]
    inherited = [each for each in kind.__mro__ if is_built_in(each)]
    # A helper is called by another method, so a name that none mentions can only be a mistake.
    used = _mentioned(own_kinds).union(*map(vars, inherited))
    unused = [name for name in own if name not in used and not name.startswith("__")]
    doubts = []
    for meant in protocol:
        usage = usage_of(base, meant)
        right = f"`def {meant}(self, {', '.join(usage)})`"
        if meant in own:
            arguments = _arguments(own[meant])
            pairs = zip(arguments, usage, strict=False)
            moved = [name for name, due in pairs if name != due and name in usage]
            if moved and len(arguments) == len(usage):
                doubts.append(
                    f"{kind.__name__}.{meant} has `{moved[0]}` in another place than the one in "
                    f"which it is passed; write {right}"
                )
            continue
        for name in unused:
            if _is_meant_as(name, _arguments(own[name]), meant, usage):
                doubts.append(
                    f"{kind.__name__}.{name} is never called by a simulation; did you mean {right}?"
                )
    return doubts


def warn_of_misspelling(plugin: object, base: type) -> None:
    """Warn of methods that miss those of `base` narrowly, by name or by the order of arguments."""
    kind: type = type(plugin)
    for doubt in _doubts(kind, base):
        # The caller is `make_job`, whose own caller is `simulate` or another public function.
        warnings.warn(doubt, stacklevel=4)
