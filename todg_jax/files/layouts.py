"""How a delimited text is laid out: its separator, its header, and where its data starts.

The first rows are split at each separator in turn, and the split that looks most like a table wins.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from statistics import multimode
from typing import NamedTuple

from todg_jax.files import limits
from todg_jax.files.cells import is_datum, is_number, is_placeholder, proven_decimal
from todg_jax.files.columns import Key, Notation, matches
from todg_jax.files.decoding import visible
from todg_jax.files.delimited import SPACES, Row, filled_width, lines_of, rows_of
from todg_jax.files.headers import is_header
from todg_jax.files.table import SAMPLE_CHARACTERS, SAMPLE_ROWS, Table
from todg_jax.files.text import doubt, fault

# No table has this control character, so a split at it leaves each line as one cell.
_ONE_COLUMN = "\x1f"
# Of two splits that look equally good, the earlier wins.
_SEPARATORS = (";", "\t", "|", ",", _ONE_COLUMN, SPACES)
# The first rows must lie within this much of the text.
_HEAD_LINES = 10_000
_HEAD_CHARACTERS = 4_000_000

# Comments, Markdown's fences and Excel's "sep=;". A spreadsheet's '#N/A' and '###' are cells.
_COMMENT = re.compile(r"^(?:#+(?: .*)?(?<!###)|```\w*|sep=.)$", re.MULTILINE)
# NumPy's savetxt writes the header as the last comment before the numbers.
_COMMENTED_HEADER = re.compile(r"\A((?:#.*\n)*)# *(?=[^\W\d].*\n *[-+.]?\d)")


class Dialect(NamedTuple):
    """What is known about a table before it is read."""

    decimal: str | None = None
    header: bool | None = None
    pads: bool = False
    """Whether the cells that a short row lacks are missing values."""
    separator: str | None = None
    typed: bool = False
    """Whether the numbers were stored as numbers, so that none has thousands marks."""
    preamble: bool = False
    """Whether lines with numbers may stand above the table, which has two columns or more."""


class _Layout(NamedTuple):
    """What the first rows look like when split at one separator."""

    separator: str
    body: list[Row]
    """The rows from line `start` on."""
    header: Row | None
    start: int
    width: int
    """The number of columns that hold something."""
    length: int
    """The usual number of cells in a row, with the empty ones at its end."""
    merits: tuple[bool, ...]
    """The signs of a real table, with the weightiest first."""


def read_table(text: str, keys: Sequence[Key], dialect: Dialect) -> Table:
    """Find the table in `text`. Its header is the first row that has all the names among `keys`."""
    wanted = [key for key in keys if not isinstance(key, int)]
    text = visible(text)
    if wanted:
        text = _COMMENTED_HEADER.sub(r"\1", text)
    # The test spares most long files the slower pattern. Line ends stay, and so do line numbers.
    if "#" in text or "`" in text or "sep=" in text[:_HEAD_CHARACTERS]:
        text = _COMMENT.sub("", text)
    layout = _best_layout(text, wanted, dialect)
    skipped = _preamble(layout) if dialect.preamble else 0
    if skipped:
        text = "\n" * skipped + text.split("\n", skipped)[-1]
        layout = _best_layout(text, wanted, dialect)

    names = [""] * layout.width
    header_line = None
    start = layout.start
    header = layout.header or _header_among_data(layout.body, dialect.header)
    if header and dialect.header is False:
        start = header[0]
    elif header:
        header_line, titles = header
        names = titles[: max(layout.width, filled_width(titles))]
        start = header_line + 1
    notation = _notation(layout, dialect)
    shortest = _shortest_row(layout, len(names), dialect.pads)
    return Table(text, layout.separator, names, header_line, start, notation, shortest)


def _best_layout(text: str, wanted: Sequence[str | tuple[str, ...]], dialect: Dialect) -> _Layout:
    """Split the first rows at each possible separator, and keep the most convincing result."""
    head = "".join(islice(lines_of(text[:_HEAD_CHARACTERS]), _HEAD_LINES))
    layouts = []
    for separator in dialect.separator or _SEPARATORS:
        rows = _first_rows(head, separator)
        if rows:
            layouts.append(_layout(rows, separator, wanted))
    if not layouts:
        raise fault("no rows of data")
    if dialect.preamble:
        # Split at its spaces or not at all, a preamble can look like a small table of its own.
        most = max(map(_rows_with_a_pair, layouts))
        layouts = [layout for layout in layouts if 2 * _rows_with_a_pair(layout) >= most]
    if dialect.decimal == ",":
        # The comma then loses every tie.
        layouts.sort(key=lambda layout: layout.separator == ",")
    return max(layouts, key=lambda layout: layout.merits)


def _rows_with_a_pair(layout: _Layout) -> int:
    """Count the rows that have two cells of data, as those of a table of positions do."""
    return sum(sum(map(is_datum, cells)) > 1 for _, cells in layout.body)


def _preamble(layout: _Layout) -> int:
    """Count the lines above a table, if some hold numbers but none has the shape of its rows."""
    if layout.header and len(layout.header[1]) >= layout.width:
        return 0  # Below a header, a row of another shape is a fault.
    fits = [
        len(cells) >= layout.length and filled_width(cells) <= layout.width
        for _, cells in layout.body
    ]
    if fits.count(True) < 2 or fits[0]:
        return 0
    line, cells = layout.body[fits.index(True) - 1]
    # One cell is no position. A longer line may be a first row that is damaged.
    if len(cells) > 1:
        cause = f"the table is read from below line {line}, which has another number of cells"
        doubt(cause, "mend that line if it is data, or else delete it")
    return line


def _first_rows(text: str, separator: str) -> list[Row]:
    """Split and strip the first rows."""
    rows: list[Row] = []
    characters = 0
    # A fault among these rows is left to the full reading, which has the right separator.
    with suppress(ValueError):
        for line, cells in islice(rows_of(text, separator), SAMPLE_ROWS):
            rows.append((line, [cell.strip() for cell in cells]))
            characters += len(cells) + sum(map(len, cells))
            # However wide they are, a header and two rows of data are needed.
            if characters > SAMPLE_CHARACTERS and len(rows) > 2:
                break
    for line, cells in rows:
        if len(cells) > limits.MAX_COLUMNS:
            raise fault(f"over the limit of {limits.MAX_COLUMNS:,} columns", line)
    return rows


def _layout(rows: list[Row], separator: str, wanted: Sequence[str | tuple[str, ...]]) -> _Layout:
    """Describe the first rows, as they are when split at this separator."""
    with_data = [cells for _, cells in rows if any(map(is_datum, cells))]
    typical = with_data or [cells for _, cells in rows]
    length = max(multimode(map(len, typical)))
    typical = [cells for cells in typical if len(cells) == length]
    width = max(map(filled_width, typical))

    after_the_last = rows[-1][0] + 1
    start = next((line for line, cells in rows if _starts_data(cells, width)), after_the_last)
    above = [(line, cells) for line, cells in rows if line < start]
    named = [row for row in rows if wanted and all(matches(row[1], name) for name in wanted)]
    header = next(((line, cells) for line, cells in named if len(cells) >= width), None)
    header = header or _unnamed_header(above, width, length)
    merits = (
        length > 1 or separator == _ONE_COLUMN,  # The separator occurs.
        header in named,
        bool(with_data),
        header is not None,
        any(all(is_datum(cell) or is_placeholder(cell) for cell in cells) for cells in typical),
    )
    # A header that is too short earns no merit, but it is kept so that the misfit is reported.
    if named and header not in named:
        header = named[0]
    # Unquoted decimal commas make the rows longer than their header, which is then no title.
    if header is None and separator == "," and above and filled_width(above[-1][1]) > 1:
        header = above[-1]
    return _Layout(separator, rows[len(above) :], header, start, width, length, merits)


def _unnamed_header(above: list[Row], width: int, length: int) -> Row | None:
    """Take the first of the last run of full rows, so that no bad row of data is passed over."""
    # One title may be empty, as that of pandas' index is. But one word alone is a heading.
    fewest = max(width - 1, 2) if width != 1 else 0
    full = [(line, cells) for line, cells in above if len(cells) >= width]
    full = [(line, cells) for line, cells in full if fewest <= filled_width(cells) <= length]
    header = None
    previous_line = -1
    for line, cells in full:
        if line != previous_line + 1:
            header = (line, cells)
        previous_line = line
    return header


def _starts_data(cells: list[str], width: int) -> bool:
    """Tell whether the row is a full one with some data, or any row with nothing else."""
    others = [cell for cell in cells if cell and not (is_datum(cell) or _is_garbled(cell))]
    has_data = len(others) < sum(map(bool, cells))
    return (len(cells) >= width and has_data) or all(map(is_placeholder, others))


def _is_garbled(cell: str) -> bool:
    """Tell whether the cell is more like spoiled data, such as 1.5x or #DIV/0!, than a name."""
    if cell.startswith("#"):
        return cell.endswith(("!", "?"))
    return not cell[0].isalpha() and sum(map(str.isdigit, cell)) > sum(map(str.isalpha, cell))


def _header_among_data(body: list[Row], stated: bool | None) -> Row | None:
    """Return the first row of data if it is a header, as the user has `stated` or as it seems."""
    if not body:
        return None
    line, first = body[0]
    verdict = stated
    if verdict is None:
        verdict = is_header(first, [cells for _, cells in body[1:]])
    if verdict is None:
        doubt(f"line {line} is read as data, but may be a header", "give header=True or False")
    if not verdict:
        return None
    return body[0]


def _notation(layout: _Layout, dialect: Dialect) -> Notation:
    """Find what the first rows of data show about the decimal mark."""
    cells = [cell for _, row in layout.body for cell in row]
    decimal = dialect.decimal or proven_decimal(cells)
    settled = decimal is not None or dialect.typed
    semicolons = layout.separator == ";"
    # Spreadsheets separate with semicolons where the comma is the decimal mark.
    if semicolons and any("," in cell and is_number(cell) for cell in cells):
        decimal = decimal or ","
    return Notation(decimal, settled, semicolons)


def _shortest_row(layout: _Layout, columns: int, pads: bool) -> int:
    """Return the fewest cells that a sound row has."""
    if layout.separator == SPACES:
        return columns  # Between spaces, nothing shows which cell a short row lacks.
    if pads:
        return 1
    return min(layout.length, columns)
