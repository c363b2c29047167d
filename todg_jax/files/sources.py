"""What `path` may be, and which reader takes it."""

import glob
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from todg_jax.files import limits
from todg_jax.files.arrays import NPY, is_matlab, read_matlab, read_numpy
from todg_jax.files.columns import Key
from todg_jax.files.decoding import decode, read_bytes
from todg_jax.files.extras import read_parquet, read_workbook
from todg_jax.files.frames import Frame, from_memory
from todg_jax.files.json_text import is_json, read_json
from todg_jax.files.layouts import Dialect, read_table
from todg_jax.files.packed import is_npz, is_workbook, unpack
from todg_jax.files.table import Table

# Both have `names`, `find` and `columns`, which is all that traces and positions need.
Source = Frame | Table


def expand(path: object) -> list[object]:
    """List each file or table that is meant by a name, a pattern, a table, or a list of those."""
    if isinstance(path, str | os.PathLike):
        return _matching_files(path)
    # Any other list is itself a table, of numbers or of rows.
    if isinstance(path, list | tuple) and path and all(map(_is_file_or_table, path)):
        return [item for part in path for item in expand(part)]
    return [path]


def _is_file_or_table(item: object) -> bool:
    """Tell whether the item is a path or a DataFrame, without importing pandas."""
    return isinstance(item, str | os.PathLike) or hasattr(item, "columns")


def _matching_files(path: str | os.PathLike[str]) -> list[object]:
    """List the file of this name, or else the files that match it as a pattern, sorted."""
    pattern = Path(os.path.expanduser(path))
    if os.path.exists(pattern) or glob.escape(str(pattern)) == str(pattern):
        return [path]
    # A folder that exists is meant as it is written, brackets and all.
    root = next(folder for folder in pattern.parents if os.path.isdir(folder))
    names = glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)
    files: list[object] = [root / name for name in sorted(names) if (root / name).is_file()]
    if not files:
        raise ValueError(f"{path}: cannot be read: no file has this name or matches this pattern")
    return files


def open_source(
    item: object,
    keys: Sequence[Key],
    dialect: Dialect,
    only_keys: bool = False,
    transposed: bool = False,
    other_format: Callable[[str], Frame | None] | None = None,
) -> tuple[Source, str]:
    """Open a file or a table in memory. Returns its columns, and the file's suffix once unpacked.

    Args:
        item: One of the things that `expand` lists.
        keys: The columns that will be asked for.
        dialect: What is known about the file, if it is a text table or a workbook.
        only_keys: Whether no other column is needed.
        transposed: Whether each row is a series.
        other_format: Reads or refuses a text before it is taken for a table, or returns None.
    """
    if not isinstance(item, str | os.PathLike):
        return from_memory(item), ""
    data = read_bytes(item, limits.MAX_BYTES)
    suffix, data = unpack(Path(item).name, data)
    # Leaving columns out would shift the positions of the others.
    needed = None
    if only_keys and all(isinstance(key, str) for key in keys):
        needed = keys
    if data.startswith(NPY) or is_npz(data):
        return read_numpy(data, needed), suffix
    if is_workbook(data):
        return read_workbook(data, keys, dialect), suffix
    # A text could start with these letters too, but it has no zero byte.
    if data.startswith(b"PAR1") and b"\0" in data[:1024]:
        return read_parquet(data, needed), suffix
    if is_matlab(data, suffix):
        return read_matlab(data, transposed), suffix
    text, _ = decode(data)
    del data  # A long file is then held once while it is parsed, and not twice.
    frame = other_format and other_format(text)
    if frame:
        return frame, suffix
    if is_json(text, suffix):
        return read_json(text), suffix
    return read_table(text, keys, dialect), suffix
