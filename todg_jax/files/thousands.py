"""Whether cells such as 1.087, which are read as decimals, may be whole thousands."""

from collections.abc import Sequence

import numpy as np

from todg_jax.files.cells import TWO_READINGS, to_float
from todg_jax.files.columns import GIVE_DECIMAL, Column, Floats
from todg_jax.files.text import doubt

# A program that marks thousands does so from here at the latest. Spanish leaves 9999 unmarked.
_ALWAYS_MARKED = 10_000
# 472 beside 1.087 suggests thousands, and 6 beside 1.087 does not.
_SURPRISING_RATIO = 10


def warn_of_thousands(columns: Sequence[Column], decimal: str | None) -> bool:
    """Warn if the decimals of one series, in these columns, may be thousands. True if they may."""
    if decimal or columns[0].notation.settled:
        return False
    texts = [column for column in columns if isinstance(column.cells, list)]
    cells = [cell for column in texts for cell in column.cells]
    marked = [cell for cell in cells if "." in cell or "," in cell]
    if not (marked and _look_like_thousands(cells, marked, columns[0].notation.semicolons)):
        return False
    name = next(column.name for column in texts if marked[0] in column.cells)
    cause = f"{marked[0]!r} in column {name} is read with decimals, but may have thousands"
    doubt(cause, GIVE_DECIMAL)
    return True


def _look_like_thousands(cells: list[str], marked: list[str], semicolons: bool) -> bool:
    """Tell whether the `marked` cells, those with a point or a comma, may all be thousands."""
    if not all(map(TWO_READINGS.fullmatch, marked)):
        return False
    unsigned = (cell.lstrip("+-\u2212") for cell in cells)
    largest_whole = max((float(cell) for cell in unsigned if cell.isdecimal()), default=0)
    if largest_whole >= _ALWAYS_MARKED:
        return False
    # Spreadsheets separate with semicolons where the point marks thousands. One cell is no pattern.
    if semicolons and "." in marked[0] and len(cells) > 1:
        return True
    # A program that writes 472 and not 472.000 would write 1.36 and not 1.360.
    if largest_whole and any(cell.endswith("0") for cell in marked):
        return True
    smallest = min(abs(to_float(cell.replace(",", "."), ".")) for cell in marked)
    return largest_whole > _SURPRISING_RATIO * smallest


def could_be_thousands(numbers: Floats) -> bool:
    """Tell whether each number is small and whole, or could have been written like 1.087."""
    sizes = np.abs(numbers)
    if (sizes >= _ALWAYS_MARKED).any():
        return False
    sizes = sizes[sizes > 0]
    return bool((sizes >= 1).all() and (sizes == sizes.round(3)).all())
