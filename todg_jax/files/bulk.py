"""A long, regular table through pandas' parser, a piece at a time.

Whatever is irregular is left to the row-by-row reader, which also names the faults.
"""

import io
from collections.abc import Iterator, Mapping

import numpy as np

from todg_jax.files.columns import MISSING, NUMBER, Cells, Notation
from todg_jax.files.thousands import could_be_thousands
from todg_jax.files.times import ISO_BYTES, iso_instants

PIECE = 2**21
"""Characters, for every 50 columns: pandas takes time to set up each column of each piece."""
_ABSENT = [spell(word) for word in MISSING for spell in (str.lower, str.upper, str.title)]


def read_bulk(
    text: str,
    offset: int,
    separator: str,
    width: int,
    notation: Notation,
    samples: Mapping[int, list[str] | None],
) -> dict[int, Cells] | None:
    """The columns at the positions in `samples`, from `offset` on, or None for an irregular table.

    A column holds numbers or instants if its sample does, and text if that is None.
    """
    import pandas as pd

    decimal = notation.decimal or "."
    numeric = {
        at
        for at, cells in samples.items()
        if cells and all(NUMBER[decimal].fullmatch(x) or x.lower() in MISSING for x in cells)
    }
    stamps = {at: x[0] for at, x in samples.items() if x and iso_instants(x) is not None}
    types = {at: "f8" if at in numeric else ISO_BYTES if at in stamps else "O" for at in samples}
    # Before version 3.1, pandas gets the last bit of a float right only on request.
    old = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    exact = {"float_precision": "round_trip"} if old else {}
    parts: dict[int, list[np.ndarray]] = {at: [] for at in samples}
    for piece in _pieces(text, offset, PIECE * (1 + len(samples) // 50)):
        if not (rows := _regular_rows(piece, separator, width)):
            return None
        try:
            table = pd.read_csv(
                io.BytesIO(piece),
                sep=separator,
                header=None,
                usecols=list(samples),
                dtype=types,
                decimal=decimal,
                skipinitialspace=True,
                keep_default_na=False,
                na_values={at: [*_ABSENT, "NaN"] for at in numeric},
                **exact,
            )
        except ValueError:
            return None
        blank = np.ones(len(table), bool)
        for at, pieces in parts.items():
            cells = table[at].to_numpy()
            if at in stamps:
                # Beside the file's first time, so that all have a zone or none has.
                instants = iso_instants(np.append(stamps[at].encode(), cells))
                if instants is None or np.isnat(instants).any():
                    return None
                cells = instants[1:]
            elif at not in numeric:
                cells = np.array([cell.strip() for cell in cells], object)
            blank &= cells == "" if cells.dtype == object else np.isnan(cells)
            pieces.append(cells)
        if len(table) != rows or blank.any():
            return None
    columns = {at: np.concatenate(parts.pop(at)) for at in samples}
    suspects = [at for at in numeric if not notation.settled and could_be_thousands(columns[at])]
    if suspects and decimal in text:
        marks = sum(_marks(x, separator, width, decimal) for x in _pieces(text, offset, PIECE))
        for at in suspects:
            unmarked = np.count_nonzero(np.abs(columns[at]) > 0) > marks[at]
            if marks[at] and (unmarked or (notation.semicolons and decimal == ".")):
                return None
    return {at: cells.tolist() if cells.dtype == object else cells for at, cells in columns.items()}


def _marks(piece: bytes, separator: str, width: int, mark: str) -> np.ndarray:
    kept = piece.translate(None, bytes(set(range(256)) - set(f"{separator}\n{mark}".encode())))
    places = np.flatnonzero(np.frombuffer(kept, np.uint8) == ord(mark))
    return np.bincount((places - np.arange(len(places))) % width, minlength=width)


def _pieces(text: str, start: int, size: int) -> Iterator[bytes]:
    while start < len(text):
        stop = text.find("\n", start + size) + 1 or len(text)
        piece = text[start:stop]
        yield (piece.rstrip("\n") + "\n" if stop == len(text) else piece).encode()
        start = stop


def _regular_rows(piece: bytes, separator: str, width: int) -> int:
    """The number of lines if each has `width` cells, and otherwise 0. pandas pads short rows."""
    if b"\0" in piece or (separator == " " and b"\t" in piece):
        return 0
    line = (separator * (width - 1) + "\n").encode()
    marks = piece.translate(None, bytes(set(range(256)) - {ord(separator), ord("\n")}))
    rows = len(marks) // width
    return rows if marks == line * rows else 0
