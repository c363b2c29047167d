"""What the policies of all models have in common: fields that can be swept, trained and stored."""

import copy
import dataclasses
import inspect
from collections.abc import Collection, Mapping
from typing import Any, Self

from todg_jax._checks import one_of
from todg_jax._node import Node
from todg_jax._types import Range, Tree


def _is_argument(kind: type, name: str) -> bool:
    """Tell whether a class is made with a keyword of this name."""
    if name in getattr(kind, "__dataclass_fields__", ()):
        return True
    try:
        inspect.signature(kind.__init__).bind_partial(**{name: None})  # type: ignore[misc]
    except TypeError:
        return False
    return True


class BasePolicy(Node):
    """A frozen pytree of parameters. Each model has a subclass with the methods that it calls."""

    def __new__(cls, *values: Any, **fields: Any) -> Self:
        """Explain why a value in the class's body, which has no annotation, is not an argument."""
        for name in fields:
            if hasattr(cls, name) and not _is_argument(cls, name):
                raise TypeError(
                    f"{cls.__name__}.{name} is no field, since it has no annotation; declare it as "
                    f"in `{name}: float = 1.0`"
                )
        return super().__new__(cls)

    def check_scenario(self, scenario: Any) -> None:
        """Raise `ValueError` before a run if the policy's fields do not suit the scenario."""

    def parameter_ranges(self, network: Any) -> dict[str, Range]:
        """Say what is known of some fields, for choosing the steps of their slopes."""
        return {}

    def for_compilation(self) -> Self:
        """Return the policy without its `delta` if it never reads that, so one program serves all.

        A subclass may read it, so only a class's own `ignores_delta` counts.
        """
        if not vars(type(self)).get("ignores_delta"):
            return self
        shared = copy.copy(self)
        vars(shared)["delta"] = 1
        return shared

    @classmethod
    def sweep_keys(cls, offered: Collection[str]) -> set[str]:
        """Choose which of some offered parameters the policy takes. By default, its fields."""
        return {field.name for field in dataclasses.fields(cls)} & set(offered)

    @classmethod
    def from_sweep(cls, scenario: Any, values: Mapping[str, Tree]) -> Self:
        """Build the policy from the values of the parameters that it has chosen."""
        fields = {field.name: field for field in dataclasses.fields(cls)}
        arguments = {}
        for name, value in values.items():
            field = fields[one_of(f"key of policy {cls.__name__}", name, fields)]
            # YAML and the command line have no tuples.
            if isinstance(value, list) and "tuple" in str(field.type).lower():
                value = tuple(value)
            arguments[name] = value
        return cls(**arguments)
