"""Reading the values of one section of a scenario file."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from todg_jax._checks import amount, is_traced, one_of, whole

LAST_SLOT = 2**31 - 1
"""Slots are counted in 32-bit integers."""
ROUNDING = 1e-9
"""The slots by which seconds may miss a whole number of them, as 0.3 / 0.1 misses 3."""


def is_of_vms(name: str) -> bool:
    """Whether the key of this full name describes VMs. All other keys describe devices."""
    return name.startswith("service")


class Sizes(NamedTuple):
    """The devices and VMs over which a scenario's values are spread, and its slot in seconds."""

    device_type: np.ndarray
    channels: int
    servers: int
    types: int
    slot: float
    repeat_types: bool

    def entries(self, name: str, length: int) -> np.ndarray:
        """The entry of a list that each device takes, or for a key of the VMs each type."""
        takers = np.arange(self.types)
        wanted = f"each of the {self.types} types"
        if not is_of_vms(name):
            takers = self.device_type
            wanted += f" or each of the {len(takers)} devices"
            # With as many devices as types, a list goes by type.
            if length == len(takers) != self.types:
                return np.arange(length)
        if length != self.types and not self.repeat_types:
            raise ValueError(f"{name} has {length} entries; give one for {wanted}")
        return takers % length

    def spread(self, name: str, given: Any, positive: bool = False) -> Any:
        """One number as it is, or a list by type or by device as an array over devices or VMs."""
        value = amount(name, given, positive=positive)
        forms = "a number or a list"
        if np.ndim(value) == 1:
            value = value[self.entries(name, len(value))]
            if is_of_vms(name):
                return value * np.ones((self.servers, 1))
            return value
        if is_of_vms(name):
            if np.shape(value) == (self.servers, self.types):
                return value
            forms += f", or a table of {self.servers} servers by {self.types} types"
        if np.ndim(value):
            raise ValueError(f"{name} must be {forms}; got shape {value.shape}")
        return value


class Section:
    """A mapping whose errors give the full key. A null counts as absent."""

    def __init__(self, keys: Any, prefix: str) -> None:
        if not isinstance(keys, Mapping):
            raise ValueError(f"{prefix.rstrip('.')} must be a mapping of keys, got {keys!r:.60}")
        self.prefix = prefix
        # A misspelt key is refused even if its value is null.
        self._written = list(keys)
        self.keys = {key: value for key, value in keys.items() if value is not None}

    def __contains__(self, key: str) -> bool:
        return key in self.keys

    def allow(self, names: str) -> None:
        """Refuse any key but these, which are separated by spaces."""
        for key in self._written:
            one_of("key", f"{self.prefix}{key}", [self.prefix + name for name in names.split()])

    def require(self, holds: Any, message: str) -> None:
        """Refuse the section unless a condition holds everywhere. `message` starts with a key."""
        # A traced condition has no value yet.
        if not is_traced(holds) and not np.all(holds):
            raise ValueError(self.prefix + message)

    def required(self, key: str, default: Any = None) -> Any:
        """The value of a key, which must be there unless it has a default."""
        if key not in self and default is None:
            raise ValueError(f"{self.prefix}{key} is missing")
        return self.keys.get(key, default)

    def section(self, key: str) -> "Section":
        return Section(self.keys.get(key, {}), f"{self.prefix}{key}.")

    def text(self, key: str) -> str:
        value = self.required(key)
        self.require(isinstance(value, str), f"{key} must be text, got {value!r:.60}")
        return value

    def choice(self, key: str, options: Iterable[str], default: str | None = None) -> str:
        return one_of(self.prefix + key, str(self.required(key, default)).strip().lower(), options)

    def flag(self, key: str, default: bool = False) -> bool:
        value = self.keys.get(key, default)
        self.require(isinstance(value, bool), f"{key} must be true or false, got {value!r:.60}")
        return value

    def whole(self, key: str, low: int, high: int, default: int | None = None) -> int:
        return whole(self.prefix + key, self.required(key, default), low, high)

    def number(self, key: str, default: float | None = None, positive: bool = False) -> float:
        value = amount(self.prefix + key, self.required(key, default), positive=positive)
        self.require(isinstance(value, float), f"{key} must be one plain number")
        return value

    def spread(
        self, key: str, sizes: Sizes, default: float | None = None, positive: bool = False
    ) -> Any:
        return sizes.spread(self.prefix + key, self.required(key, default), positive)


class ProcessSection(Section):
    """The description of one process. `located` says whether the scenario has positions."""

    def __init__(self, keys: Any, name: str, sizes: Sizes, located: bool) -> None:
        super().__init__(keys, f"{name}.")
        self.sizes = sizes
        self.located = located

    def values(self, key: str, default: float | None = None, positive: bool = False) -> Any:
        return self.spread(key, self.sizes, default, positive)

    def per_slot(self, key: str, default: float | None = None) -> Any:
        """The values of a key that is given for each second, converted to slots."""
        return self.values(key, default) * self.sizes.slot
