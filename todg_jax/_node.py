"""The base of scenarios, processes, policies and measures: frozen dataclasses that are pytrees."""

import dataclasses
import re
from collections.abc import Hashable, Iterable
from typing import Any, NoReturn, Self, dataclass_transform

import jax
import numpy as np

from todg_jax._checks import one_of
from todg_jax._text import fields_text
from todg_jax._types import Tree

_STATIC_TYPES = (int, bool, str, "int", "bool", "str")
_NUMERIC = (jax.Array, np.ndarray, np.number, np.bool_, int, float, complex, jax.ShapeDtypeStruct)


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field of a policy, process or measure that shapes the compiled program.

    Such a field keeps its plain Python value, so it can set a size or be tested with `if`. It must
    be hashable, it has no slope, and changing it compiles again. Fields that are annotated `int`,
    `bool` or `str` are static without this.

    Args:
        default: The field's value if none is given.

    >>> import todg_jax as todg
    >>> class Powered(todg.Policy):
    ...     scale: float = 2.0
    ...     exponent: float = static(default=0.5)
    >>> jax.tree.leaves(Powered())
    [2.0]
    """
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Fixed:
    """A part of a field that JAX must not trace."""

    value: Hashable


def _packed(field: dataclasses.Field, value: Tree) -> Tree | None:
    """Wrap a field's functions, names and sizes in `_Fixed`. Return None if it has none."""
    declared = str(field.type).lower()
    # A tuple of ints holds sizes, and so does a list that is declared to hold ints.
    holders = (tuple, list) if re.search(r"(tuple|list|sequence)\[int\b", declared) else (tuple,)

    def is_sizes(part: Any) -> bool:
        return type(part) in holders and "float" not in declared and set(map(type, part)) == {int}

    def pack(part: Any) -> object:
        if isinstance(part, (*_NUMERIC, Node)):
            return part
        if is_sizes(part):
            return _Fixed(tuple(part))
        if not isinstance(part, Hashable):
            raise ValueError(
                f"{field.name} holds a {type(part).__name__}, which is neither an array nor "
                "hashable; use arrays, tuples, dictionaries or functions"
            )
        return _Fixed(part)

    leaves, tree = jax.tree.flatten(value, lambda part: isinstance(part, Node) or is_sizes(part))
    parts = list(map(pack, leaves))
    if any(isinstance(part, _Fixed) for part in parts):
        return jax.tree.unflatten(tree, parts)
    return None


def _unpacked(value: Tree) -> Tree:
    """Undo `_packed`. A node inside the value has unpacked its own fields."""
    return jax.tree.map(
        lambda part: part.value if isinstance(part, _Fixed) else part,
        value,
        is_leaf=lambda part: isinstance(part, _Fixed | Node),
    )


def _refuse_change(node: object, name: str, value: object) -> NoReturn:
    raise dataclasses.FrozenInstanceError(
        f"cannot assign to {name!r}, since a {type(node).__name__} is frozen. Declare a parameter "
        f"in the class, as in `{name}: float = 1.0`, and get a changed copy with `replace`. What "
        "changes from slot to slot belongs in the state, which `init` returns"
    )


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Node:
    """A class whose subclasses become frozen dataclasses and pytrees.

    Fields annotated `int`, `bool` or `str` are static, and so are the functions, names and tuples
    of sizes inside other fields. The numbers that remain are the pytree's leaves.
    """

    # Which parts are static is found once, from real values. JAX also builds trees of gradients,
    # axes and placeholders, and those must split in the same way.
    __slots__ = ("_mixed",)

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        cls.__setattr__ = _refuse_change  # type: ignore[method-assign]
        fixed = [f.name for f in fields if f.type in _STATIC_TYPES or f.metadata.get("static")]
        children = {f.name: f for f in fields if f.name not in fixed}
        keys = [jax.tree_util.GetAttrKey(name) for name in children]

        def flatten(node: Node) -> tuple[list[Tree], tuple]:
            values = vars(node)
            try:
                mixed = object.__getattribute__(node, "_mixed")
            except AttributeError:
                packed = {name: _packed(field, values[name]) for name, field in children.items()}
                mixed = {name: value for name, value in packed.items() if value is not None}
                object.__setattr__(node, "_mixed", mixed)
            leaves = [mixed.get(name, values[name]) for name in children]
            return leaves, (tuple([values[name] for name in fixed]), tuple(mixed))

        def flatten_with_keys(node: Node) -> tuple[list[Tree], tuple]:
            leaves, structure = flatten(node)
            return list(zip(keys, leaves, strict=True)), structure

        def unflatten(structure: tuple, leaves: Iterable[Tree]) -> Node:
            values, mixed = structure
            # `__init__` is skipped, because its checks would refuse JAX's placeholders.
            node = object.__new__(cls)
            vars(node).update(zip([*fixed, *children], [*values, *leaves], strict=True))
            object.__setattr__(node, "_mixed", {name: vars(node)[name] for name in mixed})
            vars(node).update({name: _unpacked(vars(node)[name]) for name in mixed})
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __getstate__(self) -> dict[str, object]:
        """Leave `_mixed` out of a copy, whose fields may be changed before it is flattened."""
        return vars(self)

    def __repr__(self) -> str:
        return fields_text(self)

    def replace(self, **changes: object) -> Self:
        """Return a copy with some fields changed."""
        fields = [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        for name in changes:
            if not fields:
                raise ValueError(f"{type(self).__name__} has no fields; declare `{name}: float`")
            one_of(f"field of {type(self).__name__}", name, fields)
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _set(self, **values: object) -> None:
        """Normalise fields during `__post_init__`."""
        vars(self).update(values)
