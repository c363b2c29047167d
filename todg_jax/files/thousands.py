"""Whether cells such as 1.087, which are read as decimals, may be whole thousands."""

from collections.abc import Sequence

import numpy as np

from todg_jax.files.columns import TWO_READINGS, Column, Floats, Notation
from todg_jax.files.text import warn

# A program that marks thousands does so from here at the latest. Spanish leaves 9999 unmarked.
_ALWAYS_MARKED = 10_000
# 472 beside 1.087 suggests thousands, and 6 beside 1.087 does not.
_SURPRISING_RATIO = 10


def warn_of_thousands(series: Sequence[Sequence[Column]], decimal: str | None) -> None:
    """Warn of the first series whose decimals may be thousands. Each is one column or several."""
    for columns in series:
        notation = columns[0].notation
        if decimal or notation.settled:
            return
        texts = [column.cells for column in columns if isinstance(column.cells, list)]
        cells = [cell for text in texts for cell in text]
        marked = [cell for cell in cells if "." in cell or "," in cell]
        if marked and _look_like_thousands(cells, marked, notation):
            name = next(column.name for column in columns if marked[0] in list(column.cells))
            warn(
                columns[0].path,
                f"{marked[0]!r} in column {name} is read with decimals, but may have thousands; "
                "give the decimal mark, decimal='.' or decimal=','",
            )
            return


def _look_like_thousands(cells: list[str], marked: list[str], notation: Notation) -> bool:
    """Whether the `marked` cells, those with a point or a comma, may all be whole thousands."""
    if not all(map(TWO_READINGS.fullmatch, marked)):
        return False
    unsigned = (cell.lstrip("+-\u2212") for cell in cells)
    largest_whole = max((float(cell) for cell in unsigned if cell.isdecimal()), default=0)
    if largest_whole >= _ALWAYS_MARKED:
        return False
    # Spreadsheets separate with semicolons where the point marks thousands. One cell is no pattern.
    if notation.semicolons and "." in marked[0] and len(cells) > 1:
        return True
    # A program that writes 472 and not 472.000 would write 1.36 and not 1.360.
    if largest_whole and any(cell.endswith("0") for cell in marked):
        return True
    smallest = min(float(cell.lstrip("+-\u2212").replace(",", ".")) for cell in marked)
    return largest_whole > _SURPRISING_RATIO * smallest


def could_be_thousands(numbers: Floats) -> bool:
    """Whether each number is whole or has the size and the three decimals of a cell like 1.087."""
    sizes = np.abs(numbers)
    if (sizes >= _ALWAYS_MARKED).any():
        return False
    sizes = sizes[sizes > 0]
    return bool((sizes >= 1).all() and (sizes == sizes.round(3)).all())
