"""A long, regular table through pandas' parser, a piece at a time.

Whatever is irregular is left to the row-by-row reader, which also names the faults.
"""

import io
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from todg_jax.files.cells import MISSING, NUMBER
from todg_jax.files.columns import Cells, Floats, Notation
from todg_jax.files.delimited import SPACES
from todg_jax.files.iso import ISO_BYTES, iso_instants
from todg_jax.files.thousands import could_be_thousands

if TYPE_CHECKING:
    import pandas as pd

# The characters in a piece. pandas takes time to set up each column of each piece, so a piece
# grows by this much for every so many columns.
PIECE = 2**21
_COLUMNS_PER_PIECE = 50
# pandas compares missing values with their case.
_ABSENT = ["NaN", *(spell(word) for word in MISSING for spell in (str.lower, str.upper, str.title))]


class Body(NamedTuple):
    """The rows of data in a text, which start at the character `offset` and have `width` cells."""

    text: str
    offset: int
    separator: str
    width: int
    notation: Notation

    @property
    def decimal(self) -> str:
        """The decimal mark to parse with. A cell with the other one makes the table irregular."""
        return self.notation.decimal or "."

    def pieces(self, size: int) -> Iterator[bytes]:
        """Yield whole lines, about `size` characters at a time."""
        start = self.offset
        while start < len(self.text):
            stop = self.text.find("\n", start + size) + 1 or len(self.text)
            piece = self.text[start:stop]
            if stop == len(self.text):
                piece = piece.rstrip("\n") + "\n"
            yield piece.encode()
            start = stop


def read_bulk(
    body: Body, samples: Mapping[int, list[str]], text: Collection[int]
) -> dict[int, Cells] | None:
    """Read the columns at the positions in `samples`, or return None for an irregular table.

    A column holds numbers or instants if its sample does, unless its position is in `text`.
    """
    types = dict.fromkeys(samples, "object")
    types |= {at: _type_of(cells, body.decimal) for at, cells in samples.items() if at not in text}
    parts: dict[int, list[np.ndarray]] = {at: [] for at in samples}
    try:
        for piece in body.pieces(PIECE * (1 + len(samples) // _COLUMNS_PER_PIECE)):
            table = _parse(body, piece, types)
            blank = np.ones(len(table), bool)
            for at, part in parts.items():
                cells = _tidied(table[at].to_numpy(), types[at], samples[at][0])
                blank &= _is_absent(cells)
                part.append(cells)
            if blank.any():
                return None
    except ValueError:
        return None
    # Each column's parts are dropped as it is joined, which keeps the peak of memory down.
    columns = {at: np.concatenate(parts.pop(at)) for at in samples}
    if _may_hide_thousands(body, {at: columns[at] for at in samples if types[at] == "float64"}):
        return None
    texts = {at: columns[at].tolist() for at in samples if types[at] == "object"}
    return columns | texts


def _type_of(sample: list[str], decimal: str) -> str:
    """Choose NumPy's type for a column from its first cells."""
    if all(NUMBER[decimal].fullmatch(cell) or cell.lower() in MISSING for cell in sample):
        return "float64"
    if iso_instants(sample) is not None:
        return ISO_BYTES
    return "object"


def _parse(body: Body, piece: bytes, types: Mapping[int, str]) -> "pd.DataFrame":
    """Parse the columns in `types` from one piece. Raises ValueError if it is irregular."""
    import pandas as pd

    # pandas pads short rows in silence, so the separators of each line are counted here.
    skeleton = _only(piece, body.separator + "\n")
    rows = len(skeleton) // body.width
    regular = skeleton == (body.separator * (body.width - 1) + "\n").encode() * rows
    if not regular or b"\0" in piece or (body.separator == SPACES and b"\t" in piece):
        raise ValueError("the lines differ in their cells")
    # Before version 3.1, pandas gets the last bit of a float right only on request.
    version = tuple(map(int, pd.__version__.split(".")[:2]))
    exactness = {"float_precision": "round_trip"} if version < (3, 1) else {}
    table = pd.read_csv(
        io.BytesIO(piece),
        sep=body.separator,
        header=None,
        usecols=list(types),
        dtype=types,
        decimal=body.decimal,
        skipinitialspace=True,
        keep_default_na=False,
        na_values={at: _ABSENT for at in types if types[at] == "float64"},
        **exactness,
    )
    if len(table) != rows:
        raise ValueError("a line is blank, or a row has several")
    return table


def _tidied(cells: np.ndarray, dtype: str, first_in_file: str) -> np.ndarray:
    """Strip text, and turn timestamps into instants. Raises ValueError for a bad timestamp."""
    if dtype == "object":
        return np.array([cell.strip() for cell in cells], object)
    if dtype == "float64":
        return cells
    # The file's first time is read beside each piece, so that all have a zone or none has.
    instants = iso_instants(np.append(first_in_file.encode(), cells))
    if instants is None or np.isnat(instants).any():
        raise ValueError("a time is not in ISO 8601")
    return instants[1:]


def _is_absent(cells: np.ndarray) -> np.ndarray:
    """Mark the cells that hold nothing. The row-by-row reader skips a row of only those."""
    if cells.dtype == object:
        return cells == ""
    return np.isnan(cells)


def _may_hide_thousands(body: Body, numbers: Mapping[int, Floats]) -> bool:
    """Tell whether a column may hold cells such as 472 and 1.087, which only its text can show."""
    if body.notation.settled:
        return False
    suspects = [at for at in numbers if could_be_thousands(numbers[at])]
    if not suspects or body.decimal not in body.text:
        return False
    marked_cells = np.zeros(body.width, int)
    for piece in body.pieces(PIECE):
        skeleton = np.frombuffer(_only(piece, f"{body.separator}\n{body.decimal}"), np.uint8)
        places = np.flatnonzero(skeleton == ord(body.decimal))
        # What comes before a mark, less the earlier marks, is the end of one cell each.
        cells_before = places - np.arange(len(places))
        marked_cells += np.bincount(cells_before % body.width, minlength=body.width)
    suspects = [at for at in suspects if marked_cells[at]]
    if body.notation.semicolons and body.decimal == ".":
        return bool(suspects)
    # Where every number but 0 has the mark, the column is one of fixed decimals.
    return any(np.sum(np.abs(numbers[at]) > 0) > marked_cells[at] for at in suspects)


def _only(piece: bytes, characters: str) -> bytes:
    """Drop all bytes but those of the given characters."""
    return piece.translate(None, bytes(set(range(256)) - set(characters.encode())))
