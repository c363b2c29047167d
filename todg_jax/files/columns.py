"""A column of a file, how it is chosen, and its cells as numbers."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from todg_jax.files.cells import (
    MISSING,
    NUMBER,
    OTHER_MARK,
    TWO_READINGS,
    is_number,
    is_stamp,
    proven_decimal,
    to_float,
)
from todg_jax.files.decoding import visible
from todg_jax.files.text import fault, shorten

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
# Text as it is written, or an array of numbers or of times.
Cells = list[str] | np.ndarray
# A position, a name, or the alternative names of one column.
Key = int | str | tuple[str, ...]

GIVE_DECIMAL = "give the decimal mark, decimal='.' or decimal=','"


class Notation(NamedTuple):
    """What a table as a whole shows about how its numbers are written."""

    decimal: str | None = None
    """The likely decimal mark."""
    settled: bool = False
    """Whether the user or a cell such as 0.5 leaves no doubt about the mark."""
    semicolons: bool = False
    """Whether semicolons separate the cells."""


@dataclass(frozen=True)
class Column:
    """The cells of one column, with what is needed to say where a bad one is."""

    name: str
    cells: Cells
    lines: Sequence[int] | None = None
    """The line of each cell, if the column is from a text file."""
    notation: Notation = field(default_factory=Notation)
    rows: Indices | None = None
    """The row of the table that each cell is from, if some rows were left out."""

    def take(self, rows: Indices) -> "Column":
        """Keep some rows of a whole column."""
        if isinstance(self.cells, list):
            return replace(self, cells=[self.cells[row] for row in rows.tolist()], rows=rows)
        return replace(self, cells=self.cells[rows], rows=rows)

    def text(self, row: int) -> str:
        """Show one cell, for a message."""
        cell = self.cells[row]
        if isinstance(cell, float):
            return f"{cell:.15g}"
        return shorten(str(cell))

    def fault(self, row: int, cause: str) -> ValueError:
        """Make the error for one cell. `cause` continues a sentence that starts with the cell."""
        cause = f"{self.text(row)!r} in column {shorten(self.name)} {cause}"
        if self.rows is not None:
            row = int(self.rows[row])
        if self.lines is None:
            return fault(cause, row, counted_in="row")
        return fault(cause, self.lines[row])

    def refuse(self, bad: NDArray[np.bool_] | Sequence[bool], cause: str) -> None:
        """Raise the error for the first cell that is marked in `bad`, if there is one."""
        if np.any(bad):
            raise self.fault(int(np.argmax(bad)), cause)

    def holds_stamps(self) -> bool:
        """Tell whether the column starts with a date or a time that is more than a number."""
        if isinstance(self.cells, list):
            return is_stamp(self.cells[0]) and not is_number(self.cells[0])
        return self.cells.dtype.kind in "mM"

    def numbers(self, decimal: str | None = None) -> Floats:
        """Return the cells as finite numbers, with NaN for the missing ones."""
        if isinstance(self.cells, list):
            numbers = self._parse(self.cells, decimal or self._decimal(self.cells))
        elif self.holds_stamps():
            raise self.fault(0, "is a time, not a number")
        else:
            numbers = self.cells.astype(np.float64, copy=False)
        self.refuse(np.isinf(numbers), "is not finite")
        return numbers

    def try_numbers(self, decimal: str | None = None) -> Floats | None:
        """Return the numbers, or None for a column of something else."""
        with suppress(ValueError):
            return self.numbers(decimal)
        return None

    def _parse(self, cells: list[str], mark: str) -> Floats:
        """Convert text with this decimal mark."""
        # NumPy converts plain numbers much faster, but it would take 1_0 for ten.
        if mark == "." and "_" not in "".join(cells):
            with suppress(ValueError):
                return np.array(cells, dtype=np.float64)
        numbers = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if NUMBER[mark].fullmatch(cell):
                numbers[row] = to_float(cell, mark)
            elif is_number(cell):
                raise self.fault(row, f"is not a number with the decimal mark {mark!r}")
            elif cell.lower() not in MISSING:
                raise self.fault(row, "is not a number")
        return numbers

    def _decimal(self, cells: list[str]) -> str:
        """Find the decimal mark, and refuse the other mark if only cells such as 1,234 have it."""
        marked = [cell for cell in cells if "," in cell or "." in cell]
        mark = proven_decimal(marked) or self.notation.decimal or "."
        grouped = [cell for cell in marked if OTHER_MARK[mark] in cell]
        if grouped and all(map(TWO_READINGS.fullmatch, grouped)):
            row = cells.index(grouped[0])
            raise self.fault(row, f"may have decimals or thousands; {GIVE_DECIMAL}")
        return mark


def are_whole(numbers: Floats) -> bool:
    """Tell whether all the numbers are whole. NaN is not."""
    return not np.any(numbers % 1)


def matches(names: Sequence[str], key: str | tuple[str, ...]) -> list[int]:
    """Find the positions that `key` names: exactly, or else but for case, spaces and '_'."""
    exact = [at for at, name in enumerate(names) if name == key]
    wanted = set(map(_fold, _spellings(key)))
    return exact or [at for at, name in enumerate(names) if _fold(name) in wanted]


def locate(names: Sequence[str], key: Key, line: int | None = None) -> int:
    """Find the one column that `key` means. An unnamed column is '', and `line` is the header's."""
    if isinstance(key, int):
        if not -len(names) <= key < len(names):
            raise fault(f"no column {key}; positions run from 0 to {len(names) - 1}", line)
        return key % len(names)
    found = matches(names, key)
    if len(found) == 1:
        return found[0]
    wanted = _spellings(key)[0]
    if found:
        raise fault(f"{wanted!r} could be any of the columns at {found[:10]}", line)
    if not any(names):
        raise fault(f"no column {wanted!r}; none has a name", line)
    raise fault(f"no column {wanted!r}; the columns are {shorten(str(list(names)), 400)}", line)


def _spellings(key: str | tuple[str, ...]) -> tuple[str, ...]:
    """List the names that a key stands for."""
    return (key,) if isinstance(key, str) else key


def _fold(name: str) -> str:
    """Drop from a name all that two spellings of it may differ in."""
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", visible(name)).casefold())
