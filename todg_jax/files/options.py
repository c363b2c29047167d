"""The options of `read_trace`, checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from numbers import Integral, Real
from typing import Any

import numpy as np

from todg_jax.files.columns import Key
from todg_jax.files.times import UNITS

Names = int | str | Sequence[int | str]
Moment = float | str | date | np.datetime64

_CHOICES = {
    "kind": ("rate", "amount", "count"),
    "format": (None, "mahimahi", "durations", "table"),
    "gaps": ("hold", "zero", "error"),
    "repeats": (None, "mean", "sum", "first", "last", "error"),
    "missing": ("error", "hold", "zero"),
    "decimal": (None, ".", ","),
    "header": (None, True, False),
    "transpose": (True, False),
    "spread": (None, True, False),
}


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `read_trace`, which describes each of them."""

    value: Names | None = None
    time: int | str | None = None
    kind: str = "rate"
    slot: float = 1.0
    scale: float = 1.0
    format: str | None = None
    gaps: str = "hold"
    repeats: str | None = None
    missing: str = "error"
    decimal: str | None = None
    time_format: str | None = None
    header: bool | None = None
    by: Names | None = None
    transpose: bool = False
    spread: bool | None = None
    start: Moment | None = None
    stop: Moment | None = None
    mean: float | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            choice = getattr(self, name)
            # The type is tested because 1 equals True, and an array cannot be compared.
            if not isinstance(choice, str | bool | None) or choice not in choices:
                raise ValueError(f"{name}={choice!r} is not one of {list(choices)}")
        _check_number("slot", self.slot, least=1e-9)  # Times are kept to the nanosecond.
        _check_number("scale", self.scale)
        if self.mean is not None:
            _check_number("mean", self.mean)
        for name in ("start", "stop"):
            if not isinstance(getattr(self, name), str | date | np.datetime64 | None):
                _check_number(name, getattr(self, name))
        check_time_format(self.time_format)
        self.keys("time", "by", "value")
        if self.transpose and (self.by is not None or self.kind == "count"):
            raise ValueError("transpose=True makes each row a series; leave out by and 'count'")

    def keys(self, *options: str) -> list[Key]:
        """List the columns that these options name. The options are `time`, `by` or `value`."""
        each = [column_keys(name, getattr(self, name), several=name != "time") for name in options]
        return [key for keys in each for key in keys]


def _check_number(option: str, number: Any, least: float = 0) -> None:
    """Require a real number from `least` on. The upper bound also refuses a huge integer."""
    is_real = isinstance(number, Real) and not isinstance(number, bool)
    if not (is_real and least <= number < 1e300):
        raise ValueError(f"{option}={number!r} must be a finite number of at least {least}")


def check_time_format(pattern: object) -> None:
    """Require None, a unit or a `strptime` pattern."""
    known = isinstance(pattern, str) and (pattern in UNITS or "%" in pattern)
    if pattern is not None and not known:
        raise ValueError(f"time_format={pattern!r} is not a % pattern or in {list(UNITS)}")


def column_keys(option: str, given: Any, several: bool = True) -> list[Key]:
    """List the names and positions in an option's value, which may be a list if `several`."""
    if given is None:
        return []
    is_list = isinstance(given, Sequence) or getattr(given, "ndim", 0) == 1
    if several and is_list and not isinstance(given, str) and len(given):
        return [_column_key(option, key) for key in given]
    return [_column_key(option, given)]


def _column_key(option: str, key: object) -> Key:
    """Require one name or one position."""
    if isinstance(key, str) and key.strip():
        return key
    if isinstance(key, Integral) and not isinstance(key, bool):
        return int(key)
    raise ValueError(f"{option}={key!r} is not the name or the position of a column")
