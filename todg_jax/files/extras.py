"""Parquet files and workbooks, which need the extra `files`."""

import csv
import io
import warnings
from collections.abc import Iterable, Sequence
from contextlib import closing
from datetime import timedelta

from todg_jax.files import limits
from todg_jax.files.columns import TWO_READINGS, Key, matches
from todg_jax.files.frames import Frame, from_pandas
from todg_jax.files.packed import check_members, intact, open_zip
from todg_jax.files.table import Dialect, Table, read_table
from todg_jax.files.text import FilePath, fault, warn


def read_parquet(path: FilePath, data: bytes, names: Sequence[Key] | None = None) -> Frame:
    """The table in `data`. Of one that is over the limit, only the columns in `names`."""
    with intact(path, "Parquet"):
        from pyarrow import parquet

        about = parquet.read_metadata(io.BytesIO(data))
        leaves = [about.schema.column(at).path for at in range(about.num_columns)]
        ends = [leaf.rpartition(".")[2] for leaf in leaves]
        kept = list(range(len(leaves)))
        if names and about.num_rows * len(leaves) > limits.MAX_CELLS:
            kept = [at for name in names for at in matches(ends, str(name))] or kept
        groups = map(about.row_group, range(about.num_row_groups))
        chunks = [group.column(at) for group in groups for at in kept]
        limits.check_cells(path, sum(chunk.num_values for chunk in chunks), len(kept))
        limits.check_unpacked(path, sum(chunk.total_uncompressed_size for chunk in chunks))
        # As a dictionary, a long text that every row repeats is held once.
        file = parquet.ParquetFile(io.BytesIO(data), read_dictionary=leaves)
        chosen = None if len(kept) == len(leaves) else [leaves[at] for at in kept]
        table = file.read(chosen, use_pandas_metadata=True).flatten().to_pandas()
    return from_pandas(path, table)


def read_workbook(path: FilePath, data: bytes, keys: Sequence[Key], dialect: Dialect) -> Table:
    """The first sheet that holds numbers and the named columns, under the rules of a text table."""
    check_members(path, open_zip(path, data).infolist())
    # openpyxl warns of styles and extensions that it drops, none of which changes a value.
    with intact(path, "xlsx"), warnings.catch_warnings(action="ignore"):
        from openpyxl import load_workbook

        with closing(load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
            for sheet in book.worksheets:
                sheet.reset_dimensions()
            texts = {sheet.title: _as_text(path, sheet.values) for sheet in book.worksheets}
    tables, errors = {}, []
    for title, (text, typed) in texts.items():
        try:
            table = read_table(path, text, keys, dialect._replace(separator=";", typed=typed))
            table.columns([at for key in keys for at in table.find(key)] or [0], rows=1)
            tables[title] = table
        except ValueError as error:
            errors.append(error)
    if not tables:
        raise errors[0] if errors else fault(path, "no sheets")
    if len(tables) > 1:
        remedy = "for another, pass pandas.read_excel(path, sheet_name=...) as the path"
        warn(path, f"the first of the sheets {list(tables)} is read; {remedy}")
    return next(iter(tables.values()))


def _as_text(path: FilePath, sheet: Iterable[Sequence[object]]) -> tuple[str, bool]:
    rows, width = [], 0
    for row in sheet:
        rows.append([cell.total_seconds() if isinstance(cell, timedelta) else cell for cell in row])
        width = max(width, len(row))
        limits.check_cells(path, len(rows) * max(width, 1))
    filled = (next((at for at, x in enumerate(row) if x is not None), width) for row in rows)
    text, margin = io.StringIO(), min(filled, default=0)
    writer = csv.writer(text, delimiter=";", lineterminator="\n")
    for row in rows:
        writer.writerow([*row, *[None] * (width - len(row))][margin:])
        limits.check_unpacked(path, text.tell())
    words = (cell for row in rows for cell in row if isinstance(cell, str))
    return text.getvalue(), not any(map(TWO_READINGS.fullmatch, words))
