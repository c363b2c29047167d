"""Parquet files and workbooks, which need the extra `files`."""

import csv
import io
import warnings
from collections.abc import Iterable, Sequence
from contextlib import closing
from datetime import timedelta

from todg_jax.files import limits
from todg_jax.files.cells import TWO_READINGS
from todg_jax.files.columns import Key, matches
from todg_jax.files.frames import Frame, from_pandas
from todg_jax.files.layouts import Dialect, read_table
from todg_jax.files.packed import check_members, open_zip
from todg_jax.files.table import Table
from todg_jax.files.text import doubt, fault, intact


def read_parquet(data: bytes, names: Sequence[Key] | None = None) -> Frame:
    """Read the table in `data`. Of one that is over the limit, only the columns in `names`."""
    with intact("Parquet"):
        from pyarrow import parquet

        metadata = parquet.read_metadata(io.BytesIO(data))
        # A nested field is a column of its own, with a name such as 'link.rate'.
        leaves = [metadata.schema.column(at).path for at in range(metadata.num_columns)]
        kept = list(range(len(leaves)))
        if names and metadata.num_rows * len(leaves) > limits.MAX_CELLS:
            endings = [leaf.rpartition(".")[2] for leaf in leaves]
            kept = [at for name in names for at in matches(endings, str(name))] or kept
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        chunks = [group.column(at) for group in groups for at in kept]
        limits.check_cells(sum(chunk.num_values for chunk in chunks), len(kept))
        limits.check_unpacked(sum(chunk.total_uncompressed_size for chunk in chunks))
        # As a dictionary, a long text that every row repeats is held once.
        file = parquet.ParquetFile(io.BytesIO(data), read_dictionary=leaves)
        chosen = None if len(kept) == len(leaves) else [leaves[at] for at in kept]
        table = file.read(chosen, use_pandas_metadata=True).flatten().to_pandas()
    return from_pandas(table)


def read_workbook(data: bytes, keys: Sequence[Key], dialect: Dialect) -> Table:
    """Read the first sheet that has rows and the named columns, by the rules of a text table."""
    tables = {}
    errors = []
    for title, (text, typed) in _sheets(data).items():
        try:
            table = read_table(text, keys, dialect._replace(separator=";", typed=typed))
            # This fails if the sheet lacks one of the columns, or has no row.
            table.columns([at for key in keys for at in table.find(key)] or [0], rows=1)
            tables[title] = table
        except ValueError as error:
            errors.append(error)
    if errors and not tables:
        raise errors[0]
    if not tables:
        raise fault("no sheets")
    if len(tables) > 1:
        remedy = "for another, pass pandas.read_excel(path, sheet_name=...) as the path"
        doubt(f"the first of the sheets {list(tables)} is read", remedy)
    return next(iter(tables.values()))


def _sheets(data: bytes) -> dict[str, tuple[str, bool]]:
    """Convert each sheet with `_as_text`, and return them by title."""
    check_members(open_zip(data).infolist())
    # openpyxl warns of styles and extensions that it drops, none of which changes a value.
    with intact("xlsx"), warnings.catch_warnings(action="ignore"):
        from openpyxl import load_workbook

        with closing(load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some programs state a wrong size for the sheet.
            return {sheet.title: _as_text(sheet.values) for sheet in book.worksheets}


def _as_text(sheet: Iterable[Sequence[object]]) -> tuple[str, bool]:
    """Write a sheet with semicolons, and tell whether each cell like 1.087 was a true number."""
    rows = []
    width = 0
    for row in sheet:
        rows.append([cell.total_seconds() if isinstance(cell, timedelta) else cell for cell in row])
        width = max(width, len(row))
        limits.check_cells(len(rows) * max(width, 1))
    # The empty columns to the left of the table are dropped, so that positions count from it.
    filled = (at for row in rows for at, cell in enumerate(row) if cell is not None)
    margin = min(filled, default=width)
    text = io.StringIO()
    writer = csv.writer(text, delimiter=";", lineterminator="\n")
    for row in rows:
        padded = [*row, *[None] * (width - len(row))]
        writer.writerow(padded[margin:])
        limits.check_unpacked(text.tell())
    strings = (cell for row in rows for cell in row if isinstance(cell, str))
    return text.getvalue(), not any(map(TWO_READINGS.fullmatch, strings))
