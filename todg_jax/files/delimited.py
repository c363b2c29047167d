"""Text to rows of cells, at a given separator."""

import csv
import re
from collections.abc import Iterator
from itertools import islice

from todg_jax.files.cells import DATE, TIME_OF_DAY
from todg_jax.files.text import fault

# The line on which a row ends, and its cells. A plain tuple is the quickest to make millions of.
Row = tuple[int, list[str]]

# This separator stands for any run of spaces and tabs.
SPACES = " "
# Between spaces, a cell is a quotation, a date with its time, or any other word.
_WORD = re.compile(rf'"[^"]*"|(?:{DATE}) {TIME_OF_DAY}(?!\S)|[^ \t\n]+')


def lines_of(text: str) -> Iterator[str]:
    """Yield the lines with their ends, without a copy of the whole text."""
    return (match[0] for match in re.finditer(r".*\n|.+", text))


def rows_of(text: str, separator: str, start: int = 1) -> Iterator[Row]:
    """Yield the rows from line `start` on that are not blank."""
    lines = islice(lines_of(text), start - 1, None)
    if separator == SPACES:
        for line, content in enumerate(lines, start):
            cells = [word[0].strip('"') for word in _WORD.finditer(content.strip())]
            if cells:
                yield line, cells
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = start - 1
    try:
        for cells in reader:
            first_line = line + 1
            line = start - 1 + reader.line_num
            if line > first_line and _swallows_rows(cells, separator):
                raise fault("a quotation mark opens a cell and takes in later rows", first_line)
            if "".join(cells).strip():
                yield line, cells
    except csv.Error as error:
        raise fault(f"{error}; check the quotation marks", line + 1) from None


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Tell whether a cell of several lines has as many separators as a whole row has."""
    return any("\n" in cell and cell.count(separator) >= len(cells) - 1 for cell in cells)


def filled_width(cells: list[str]) -> int:
    """Count the cells, without the empty ones at the end."""
    return next((at for at in range(len(cells), 0, -1) if cells[at - 1].strip()), 0)
