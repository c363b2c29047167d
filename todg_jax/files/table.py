"""Delimited text to columns: finds the separator and the header, and keeps line numbers."""

import csv
import re
from array import array
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from statistics import multimode
from typing import NamedTuple

from todg_jax.files import bulk, limits
from todg_jax.files.columns import (
    MISSING,
    Cells,
    Column,
    Key,
    Notation,
    is_number,
    locate,
    matches,
    proven_decimal,
)
from todg_jax.files.headers import is_header
from todg_jax.files.text import FilePath, fault, visible, warn
from todg_jax.files.times import CLOCK, DATE, is_stamp

Row = tuple[int, list[str]]

_ONE_COLUMN, _SPACES = "\x1f", " "
_SEPARATORS = (";", "\t", "|", ",", _ONE_COLUMN, _SPACES)
_HEAD_LINES, _HEAD_CHARACTERS = 10_000, 4_000_000
_SAMPLE_ROWS, _SAMPLE_CHARACTERS = 100, 200_000

_WORD = re.compile(rf'"[^"]*"|(?:{DATE}) {CLOCK}(?!\S)|[^ \t\n]+')
_COMMENT = re.compile(r"^(?:#+(?: .*)?(?<!###)|```\w*|sep=.)$", re.MULTILINE)
_COMMENTED_HEADER = re.compile(r"\A((?:#.*\n)*)# *(?=[^\W\d].*\n *[-+.]?\d)")
_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|average:?|mean:?", re.IGNORECASE)


class Dialect(NamedTuple):
    """What is known about a table before it is read."""

    decimal: str | None = None
    header: bool | None = None
    pads: bool = False
    """Whether the cells that a short row lacks are missing values."""
    separator: str | None = None
    typed: bool = False
    """Whether the numbers were stored as numbers, so that none has thousands marks."""


@dataclass(frozen=True)
class Table:
    """A text whose rows, from line `start`, have a cell for each of `names`."""

    path: FilePath
    text: str
    separator: str
    names: list[str]
    header_line: int | None
    start: int
    notation: Notation
    shortest: int
    """The fewest cells in a sound row. The last columns may be left out of most rows."""

    def find(self, key: Key) -> list[int]:
        """The position of the column that `key` means, in a list."""
        return [locate(self.path, self.names, key, self.header_line)]

    def columns(
        self, positions: Sequence[int], rows: int | None = None, text: Collection[int] = ()
    ) -> list[Column]:
        """The columns at these positions, from every row or from the first `rows`.

        Those in `text` stay as they are written. The others may come as numbers or instants.
        """
        long = rows is None and len(self.text) > bulk.PIECE
        lines, cells = (long and self._in_bulk(positions, text)) or self._by_row(positions, rows)
        return [
            Column(self.path, self.names[at] or str(at), cells[at], lines, self.notation)
            for at in positions
        ]

    def _by_row(
        self, positions: Sequence[int], rows: int | None
    ) -> tuple[Sequence[int], dict[int, list[str]]]:
        width, lines, longest = len(self.names), array("q"), 0
        kept: dict[int, list[str]] = {position: [] for position in positions}
        most_rows = limits.MAX_CELLS // len(kept)
        for line, cells in islice(_rows(self.path, self.text, self.separator, self.start), rows):
            longest = max(longest, len(cells))
            if len(cells) != width:
                if len(cells) < self.shortest or _width(cells) > width:
                    raise self._misfit(len(cells), line)
                cells += [""] * (width - len(cells))
            if len(lines) == most_rows:
                raise fault(self.path, f"over the limit of {limits.MAX_CELLS:,} cells", line)
            lines.append(line)
            for position, column in kept.items():
                column.append(cells[position].strip())
        if not lines:
            raise fault(self.path, "no rows of data below the header", self.header_line)
        if rows is None and longest < width:
            raise self._misfit(longest, lines[0])
        if rows is None and _SUMMARY.fullmatch(cells[0].strip()):
            raise fault(self.path, f"{cells[0]!r} starts a summary, not data; delete it", lines[-1])
        return lines, kept

    def _misfit(self, cells: int, line: int) -> ValueError:
        cause = f"{cells} cells where the table has {len(self.names)}; check the row's separators"
        padded = cells < self.shortest and self.separator != _SPACES
        return fault(self.path, cause + ", or set missing='hold' or 'zero'" * padded, line)

    def _in_bulk(
        self, positions: Sequence[int], text: Collection[int]
    ) -> tuple[Sequence[int], dict[int, Cells]] | None:
        lines, head = self._by_row(positions, _SAMPLE_ROWS)
        tail = deque(_lines(self.text[-_SAMPLE_CHARACTERS:].rstrip()), 1)
        if not tail or _SUMMARY.match(tail[0].lstrip('" ')):
            return None
        if (rows := self.text.count("\n") + 1 - self.start) * len(head) > limits.MAX_CELLS:
            limits.check_cells(self.path, (rows - 2 * self.text.count("\n\n")) * len(head))
        offset = sum(map(len, islice(_lines(self.text), lines[0] - 1)))
        samples = {at: None if at in text else cells for at, cells in head.items()}
        width = len(self.names)
        cells = bulk.read_bulk(self.text, offset, self.separator, width, self.notation, samples)
        return (range(lines[0], lines[0] + len(cells[positions[0]])), cells) if cells else None


class _Layout(NamedTuple):
    """What the first rows look like when split at one separator."""

    separator: str
    rows: list[Row]
    header: Row | None
    start: int
    width: int
    length: int
    rank: tuple[bool, ...]


def read_table(path: FilePath, text: str, keys: Sequence[Key], dialect: Dialect) -> Table:
    """The table in `text`. Its header is the first row that has all the names among `keys`."""
    text = visible(text)
    names = [key for key in keys if not isinstance(key, int)]
    if names:
        text = _COMMENTED_HEADER.sub(r"\1", text)
    if "#" in text or "`" in text or "sep=" in text[:_HEAD_CHARACTERS]:
        text = _COMMENT.sub("", text)
    head = "".join(islice(_lines(text[:_HEAD_CHARACTERS]), _HEAD_LINES))
    separators = [dialect.separator] if dialect.separator else _SEPARATORS
    layouts = [layout for mark in separators if (layout := _layout(path, head, mark, names))]
    if not layouts:
        raise fault(path, "no rows of data")
    if dialect.decimal == ",":
        layouts.sort(key=lambda layout: layout.separator == ",")
    separator, rows, header, start, width, length, _ = max(layouts, key=lambda layout: layout.rank)
    body = [row for row in rows if row[0] >= start]
    cells = [cell for _, row in body for cell in row]
    decimal = dialect.decimal or proven_decimal(cells)
    settled = decimal is not None or dialect.typed
    if separator == ";" and any("," in cell and is_number(cell) for cell in cells):
        decimal = decimal or ","
    notation = Notation(decimal, settled, separator == ";")

    if dialect.header is False and header is not None:
        start = header[0]
        header = None
    elif header is None and body and _takes_first_row(path, body, dialect.header):
        header = body[0]
    titles = [""] * width
    if header is not None:
        start, titles = header[0] + 1, header[1][: max(width, _width(header[1]))]
    # Between spaces, nothing shows which cell a short row lacks.
    shortest = (
        len(titles) if separator == _SPACES else 1 if dialect.pads else min(length, len(titles))
    )
    return Table(
        path, text, separator, titles, header[0] if header else None, start, notation, shortest
    )


def _takes_first_row(path: FilePath, body: list[Row], header: bool | None) -> bool:
    (line, first), below = body[0], [cells for _, cells in body[1:]]
    verdict = is_header(first, below) if header is None else header
    if verdict is None:
        warn(path, f"line {line} is read as data, but may be a header; give header=True or False")
    return bool(verdict)


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r".*\n|.+", text))


def _rows(path: FilePath, text: str, separator: str, start: int = 1) -> Iterator[Row]:
    """The rows from line `start` that are not blank, each with the line on which it ends."""
    lines = islice(_lines(text), start - 1, None)
    if separator == _SPACES:
        for line, content in enumerate(lines, start):
            if cells := [word[0].strip('"') for word in _WORD.finditer(content.strip())]:
                yield line, cells
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = start - 1
    try:
        for cells in reader:
            first, line = line + 1, start - 1 + reader.line_num
            if line > first and any(_swallows_rows(cell, separator, len(cells)) for cell in cells):
                raise fault(path, "a quotation mark opens a cell and takes in later rows", first)
            if "".join(cells).strip():
                yield line, cells
    except csv.Error as error:
        raise fault(path, f"{error}; check the quotation marks", line + 1) from None


def _swallows_rows(cell: str, separator: str, width: int) -> bool:
    return "\n" in cell and cell.count(separator) >= width - 1


def _sample(path: FilePath, text: str, separator: str) -> list[Row]:
    """The first rows. A fault among them is left to the full reading, with the right separator."""
    rows: list[Row] = []
    characters = 0
    try:
        for line, cells in islice(_rows(path, text, separator), _SAMPLE_ROWS):
            rows.append((line, [cell.strip() for cell in cells]))
            characters += len(cells) + sum(map(len, cells))
            if characters > _SAMPLE_CHARACTERS and len(rows) > 2:
                break
    except ValueError:
        pass
    return rows


def _layout(
    path: FilePath, text: str, separator: str, names: Sequence[str | tuple[str, ...]]
) -> _Layout | None:
    rows = _sample(path, text, separator)
    if not rows:
        return None
    for line, cells in rows:
        if len(cells) > limits.MAX_COLUMNS:
            raise fault(path, f"over the limit of {limits.MAX_COLUMNS:,} columns", line)
    body = [cells for _, cells in rows if any(map(_is_datum, cells))]
    has_data = bool(body)
    body = body or [cells for _, cells in rows]
    length = max(multimode(map(len, body)))
    body = [cells for cells in body if len(cells) == length]
    width = max(map(_width, body))

    start = next((line for line, cells in rows if _starts_data(cells, width)), rows[-1][0] + 1)
    named = [row for row in rows if names and all(matches(row[1], name) for name in names)]
    header = next((row for row in named if len(row[1]) >= width), None)
    above = [row for row in rows if row[0] < start]
    header = header or _unnamed_header(above, width, length)
    # In order of weight. Among equals, the first of _SEPARATORS wins.
    rank = (
        length > 1 or separator == _ONE_COLUMN,
        header in named,
        has_data,
        header is not None,
        any(all(_is_datum(cell) or _is_missing(cell) for cell in cells) for cells in body),
    )
    if named and header not in named:
        header = named[0]
    # Unquoted decimal commas make the rows longer than their header, which is then no title.
    if header is None and separator == "," and above and _width(above[-1][1]) > 1:
        header = above[-1]
    return _Layout(separator, rows, header, start, width, length, rank)


def _unnamed_header(above: list[Row], width: int, length: int) -> Row | None:
    """The first of the last run of full rows, so that a bad row of data is never passed over."""
    full = [row for row in above if len(row[1]) >= width and width - 1 <= _width(row[1]) <= length]
    full = [row for row in full if _width(row[1]) > 1 or width == 1]
    while len(full) > 1 and full[-1][0] == full[-2][0] + 1:
        full.pop()
    return full[-1] if full else None


def _starts_data(cells: list[str], width: int) -> bool:
    filled = [cell for cell in cells if cell]
    data = [_is_datum(cell) or _is_garbled(cell) for cell in filled]
    if len(cells) >= width and any(data):
        return True
    return all(datum or _is_missing(cell) for datum, cell in zip(data, filled, strict=True))


def _is_garbled(cell: str) -> bool:
    """Whether the cell is more like spoiled data, such as 1.5x or #DIV/0!, than like a name."""
    if cell.startswith("#"):
        return cell.endswith(("!", "?"))
    return not cell[0].isalpha() and sum(map(str.isdigit, cell)) > sum(map(str.isalpha, cell))


def _is_datum(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def _is_missing(cell: str) -> bool:
    return cell.lower().lstrip("+-") in MISSING | {"inf", "infinity"}


def _width(cells: list[str]) -> int:
    """The number of cells, without the empty ones at the end."""
    return next((at for at in range(len(cells), 0, -1) if cells[at - 1].strip()), 0)
