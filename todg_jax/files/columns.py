"""A column of a file, how it is chosen, and its cells as numbers."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from todg_jax.files.text import FilePath, as_seen, fault, shorten, visible

Floats = NDArray[np.float64]
Cells = list[str] | np.ndarray

# A position, a name, or the alternative names of one column.
Key = int | str | tuple[str, ...]

MISSING = frozenset({"", "-", "--", "?", "na", "n/a", "#n/a", "nan", "null", "none", "undefined"})


def _number_pattern(mark: str, thousands: str) -> str:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{thousands}'\u2019\xa0\u202f]\d{{3}})+|\d+)"
    return rf"[-+\u2212]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"


NUMBER = {".": re.compile(_number_pattern(".", ",")), ",": re.compile(_number_pattern(",", "."))}
TWO_READINGS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = {
    mark: str.maketrans({**dict.fromkeys(".,'\u2019\xa0\u202f"), mark: ".", "\u2212": "-"})
    for mark in NUMBER
}


class Notation(NamedTuple):
    """What a table as a whole shows about how its numbers are written."""

    decimal: str | None = None
    """The likely decimal mark."""
    settled: bool = False
    """Whether the user or a cell such as 0.5 leaves no doubt about the mark."""
    semicolons: bool = False
    """Whether semicolons separate the cells."""


UNKNOWN_NOTATION = Notation()


@dataclass(frozen=True)
class Column:
    """Cells of text, or an array of numbers or of times. Those of a text file know their lines."""

    path: FilePath
    name: str
    cells: Cells
    lines: Sequence[int] | None = None
    notation: Notation = UNKNOWN_NOTATION

    def text(self, row: int) -> str:
        """One cell, for a message."""
        cell = self.cells[row]
        return shorten(f"{cell:.15g}" if isinstance(cell, float) else str(cell))

    def fault(self, row: int, cause: str) -> ValueError:
        """The error for one cell; `cause` continues a sentence that starts with the cell."""
        cause = f"{self.text(row)!r} in column {shorten(self.name)} {cause}"
        if self.lines is None:
            return fault(f"{self.path}, row {row}", cause)
        return fault(self.path, cause, self.lines[row])

    def refuse(self, bad: NDArray[np.bool_] | Sequence[bool], cause: str) -> None:
        """Raise for the first cell marked in `bad`."""
        if np.any(bad):
            raise self.fault(int(np.argmax(bad)), cause)

    def numbers(self, decimal: str | None = None) -> Floats:
        """Finite numbers, with NaN for the missing ones."""
        if isinstance(self.cells, list):
            numbers = self._parse(self.cells, decimal)
        elif self.cells.dtype.kind in "mM":
            raise self.fault(0, "is a time, not a number")
        else:
            numbers = self.cells.astype(np.float64, copy=False)
        self.refuse(np.isinf(numbers), "is not finite")
        return numbers

    def try_numbers(self, decimal: str | None = None) -> Floats | None:
        """The numbers, or None for a column of something else."""
        try:
            return self.numbers(decimal)
        except ValueError:
            return None

    def _parse(self, cells: list[str], decimal: str | None) -> Floats:
        mark = decimal or self._decimal(cells)
        if mark == "." and "_" not in "".join(cells):
            with suppress(ValueError):
                return np.array(cells, dtype=np.float64)
        numbers = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if NUMBER[mark].fullmatch(cell):
                numbers[row] = float(cell.translate(_PLAIN[mark]))
            elif is_number(cell):
                raise self.fault(row, f"is not a number with the decimal mark {mark!r}")
            elif cell.lower() not in MISSING:
                raise self.fault(row, "is not a number")
        return numbers

    def _decimal(self, cells: list[str]) -> str:
        """The decimal mark, provided that it leaves no doubt about cells such as 1,234."""
        marked = [cell for cell in cells if "," in cell or "." in cell]
        mark = proven_decimal(marked) or self.notation.decimal or "."
        thousands = "," if mark == "." else "."
        grouped = [cell for cell in marked if thousands in cell]
        if grouped and all(map(TWO_READINGS.fullmatch, grouped)):
            raise self.fault(
                cells.index(grouped[0]),
                "may have decimals or thousands; give the decimal mark, decimal='.' or decimal=','",
            )
        return mark


def group_numbers(ids: Sequence[Column]) -> NDArray[np.intp]:
    """For each row, the place of its id among all ids, sorted as numbers or else as text."""
    import pandas as pd

    groups = np.zeros(len(ids[0].cells), np.intp)
    for column in ids:
        cells = np.array(column.cells, object) if isinstance(column.cells, list) else column.cells
        codes, distinct = pd.factorize(cells, sort=True)
        if cells.dtype == object:
            labels = np.array([as_seen(label) for label in distinct], object)
            merged, distinct = pd.factorize(labels, sort=True)
            codes = merged[codes]
        absent = np.append([label == "" for label in distinct], True)
        column.refuse(absent[codes], "is a missing id")
        if cells.dtype == object and all(re.fullmatch(r"-?\d+(\.\d+)?", x) for x in distinct):
            codes = np.argsort(np.argsort(distinct.astype(float), kind="stable"))[codes]
        groups = pd.factorize(groups * len(distinct) + codes, sort=True)[0]
    return groups


def split(order: NDArray[np.intp], groups: NDArray[np.intp]) -> list[NDArray[np.intp]]:
    """The rows of each group, in the given order."""
    order = order[np.argsort(groups[order], kind="stable")]
    return np.split(order, np.cumsum(np.bincount(groups))[:-1])


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in NUMBER.values())


def proven_decimal(cells: Sequence[str]) -> str | None:
    """The decimal mark of the first cell that is a number under only one of them."""
    for cell in cells:
        marks = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            return marks[0]
    return None


def matches(names: Sequence[str], key: str | tuple[str, ...]) -> list[int]:
    """The positions named by `key`: exactly, or else apart from case, spaces and underscores."""
    exact = [position for position, name in enumerate(names) if name == key]
    wanted = {_fold(name) for name in ([key] if isinstance(key, str) else key)}
    return exact or [position for position, name in enumerate(names) if _fold(name) in wanted]


def locate(path: FilePath, names: Sequence[str], key: Key, line: int | None = None) -> int:
    """The position of the one column that `key` means. Unnamed columns have the name ''."""
    if isinstance(key, int):
        if not -len(names) <= key < len(names):
            raise fault(path, f"no column {key}; positions run from 0 to {len(names) - 1}", line)
        return key % len(names)
    found = matches(names, key)
    if len(found) == 1:
        return found[0]
    wanted = key if isinstance(key, str) else key[0]
    if found:
        raise fault(path, f"{wanted!r} could be any of the columns at {found[:10]}", line)
    known = f"the columns are {shorten(str(list(names)), 400)}"
    raise fault(path, f"no column {wanted!r}; {known if any(names) else 'none has a name'}", line)


def _fold(name: str) -> str:
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", visible(name)).casefold())
