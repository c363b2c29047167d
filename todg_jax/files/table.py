"""The columns of a delimited text whose layout is known, with the line of each cell."""

import re
from array import array
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

from todg_jax.files import bulk, limits
from todg_jax.files.columns import Cells, Column, Key, Notation, locate
from todg_jax.files.delimited import SPACES, filled_width, lines_of, rows_of
from todg_jax.files.text import fault

# This many rows show what a table holds. Of very wide rows, fewer are taken.
SAMPLE_ROWS = 100
SAMPLE_CHARACTERS = 200_000

# A spreadsheet's last row often sums the others, and is no sample.
_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|average:?|mean:?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """A text whose rows, from line `start`, have a cell for each of `names`."""

    text: str
    separator: str
    names: list[str]
    header_line: int | None
    start: int
    notation: Notation
    shortest: int
    """The fewest cells in a sound row. The last columns may be left out of most rows."""

    def find(self, key: Key) -> list[int]:
        """Find the position of the column that `key` means. It is in a list, as a `Frame`'s are."""
        return [locate(self.names, key, self.header_line)]

    def columns(
        self, positions: Sequence[int], rows: int | None = None, text: Collection[int] = ()
    ) -> list[Column]:
        """Read the columns at these positions, from every row or from the first `rows`.

        Those in `text` stay as they are written. The others may come as numbers or instants.
        """
        quickly_read = None
        if rows is None and len(self.text) > bulk.PIECE:
            quickly_read = self._in_bulk(positions, text)
        lines, cells = quickly_read or self._by_row(positions, rows)
        titles = {at: self.names[at] or str(at) for at in positions}
        return [Column(titles[at], cells[at], lines, self.notation) for at in positions]

    def _by_row(
        self, positions: Sequence[int], rows: int | None
    ) -> tuple[Sequence[int], dict[int, list[str]]]:
        """Return the line of each row, and the text of each column. This names every fault."""
        width = len(self.names)
        lines = array("q")
        columns: dict[int, list[str]] = {at: [] for at in positions}
        most_rows = limits.MAX_CELLS // len(columns)
        longest = 0
        for line, cells in islice(rows_of(self.text, self.separator, self.start), rows):
            longest = max(longest, len(cells))
            if len(cells) != width:
                if len(cells) < self.shortest or filled_width(cells) > width:
                    raise self._misfit(len(cells), line)
                cells += [""] * (width - len(cells))
            if len(lines) == most_rows:
                raise fault(f"over the limit of {limits.MAX_CELLS:,} cells", line)
            lines.append(line)
            for at, column in columns.items():
                column.append(cells[at].strip())
        if not lines:
            raise fault("no rows of data below the header", self.header_line)
        # If no row is as long as the header, nothing shows which column they all lack.
        if rows is None and longest < width:
            raise self._misfit(longest, lines[0])
        if rows is None and _SUMMARY.fullmatch(cells[0].strip()):
            raise fault(f"{cells[0]!r} starts a summary, not data; delete it", lines[-1])
        return lines, columns

    def _misfit(self, cells: int, line: int) -> ValueError:
        """Make the error for a row with the wrong number of cells."""
        remedy = "check the row's separators"
        if cells < self.shortest and self.separator != SPACES:
            remedy += ", or set missing='hold' or 'zero'"
        return fault(f"{cells} cells where the table has {len(self.names)}; {remedy}", line)

    def _in_bulk(
        self, positions: Sequence[int], text: Collection[int]
    ) -> tuple[Sequence[int], Mapping[int, Cells]] | None:
        """Do the work of `_by_row` with pandas, or return None if the table is irregular."""
        lines, samples = self._by_row(positions, SAMPLE_ROWS)
        last_line = self.text[-SAMPLE_CHARACTERS:].rstrip().rpartition("\n")[2]
        if not last_line or _SUMMARY.match(last_line.lstrip('" ')):
            return None
        rows = self.text.count("\n") + 1 - self.start
        if rows * len(samples) > limits.MAX_CELLS:
            # Blank lines are no rows. `count` sees every second one of a run, hence the 2.
            limits.check_cells((rows - 2 * self.text.count("\n\n")) * len(samples))
        offset = sum(map(len, islice(lines_of(self.text), lines[0] - 1)))
        body = bulk.Body(self.text, offset, self.separator, len(self.names), self.notation)
        columns = bulk.read_bulk(body, samples, text)
        if columns is None:
            return None
        return range(lines[0], lines[0] + len(columns[positions[0]])), columns
