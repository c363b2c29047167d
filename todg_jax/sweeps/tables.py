"""Tables as CSV files, in which text stays text."""

import csv
import numbers
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from todg_jax.files.atomic import atomic

if TYPE_CHECKING:
    import pandas as pd

_FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r", "'")


def _cell(value: object) -> str:
    """Write a value as the text of its cell."""
    if value is None or (isinstance(value, float | np.floating) and np.isnan(value)):
        return ""
    if isinstance(value, numbers.Number):
        return str(value).removesuffix(".0")
    # An apostrophe keeps spreadsheets from running text as a formula. `read_csv` removes it.
    if str(value).startswith(_FORMULA_MARKS):
        return f"'{value}"
    return str(value)


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    with atomic(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def write_frame(path: Path, table: "pd.DataFrame") -> None:
    # Column by column, each number keeps its own type, and so its shortest text.
    write_csv(path, table.columns, zip(*(table[name].to_numpy() for name in table), strict=True))


def read_csv(path: Path, text: Sequence[str]) -> "pd.DataFrame":
    """Read a table that `write_csv` wrote. `text` names the columns that are not numbers."""
    import pandas as pd

    # Only an empty cell is missing, so that a policy may be called "NA".
    table = pd.read_csv(path, dtype=dict.fromkeys(text, str), keep_default_na=False, na_values=[""])
    for name in text:
        table[name] = table[name].str.removeprefix("'")
    # The copy lies in one block of memory, which makes later changes fast.
    return table.copy()
