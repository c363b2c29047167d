"""Columns that are already in memory: arrays, and pandas' tables."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from todg_jax.files import limits
from todg_jax.files.columns import Cells, Column, Key, locate, matches
from todg_jax.files.text import fault

if TYPE_CHECKING:
    import pandas as pd

# NumPy's kinds of real numbers: booleans, signed and unsigned integers, and floats.
REAL_KINDS = "biuf"


@dataclass(frozen=True)
class Frame:
    """Columns side by side. Those of one array share its name."""

    names: list[str]
    values: list[Cells]
    implied: Mapping[str, str] = field(default_factory=dict)
    """The options of `read_trace` that go without saying in this format."""

    def find(self, key: Key) -> list[int]:
        """Find the column at a position, or all columns of a name. 'rate' finds 'link.rate' too."""
        if isinstance(key, int):
            return [locate(self.names, key)]
        arrays = list(dict.fromkeys(self.names))
        candidates = [name.rpartition(".")[2] for name in arrays]
        if matches(arrays, key) or not matches(candidates, key):
            candidates = arrays
        array = arrays[locate(candidates, key)]
        return [at for at, name in enumerate(self.names) if name == array]

    def columns(
        self, positions: Sequence[int], rows: int | None = None, text: Collection[int] = ()
    ) -> list[Column]:
        """Take the columns at these positions, from every row or from the first `rows`.

        `text` is there so that the call is that of a `Table`. Cells in memory keep their type.
        """
        lengths = {self.names[at]: len(self.values[at]) for at in positions}
        if rows is None and len(set(lengths.values())) > 1:
            raise fault(f"the arrays differ in length: {lengths}; choose with value")
        return [Column(self.names[at] or str(at), self.values[at][:rows]) for at in positions]


def check_array(name: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Refuse an array that is not a column or a table of numbers."""
    array = f"array {name!r}" if name else "the array"
    if dtype.kind not in REAL_KINDS:
        raise fault(f"{array} holds {dtype}, not real numbers; pickles are never loaded")
    if len(shape) not in (1, 2) or min(shape) < 1:
        raise fault(f"{array} has shape {shape}, not (rows,) or (rows, columns) with data")


def from_arrays(arrays: Mapping[str, np.ndarray]) -> Frame:
    """Put the columns of arrays of shape (rows,) or (rows, columns) side by side."""
    frame = Frame([], [])
    for name, array in arrays.items():
        check_array(name, array.shape, array.dtype)
        columns = array.reshape(len(array), -1).T
        frame.names.extend([name] * len(columns))
        frame.values.extend(columns)
    return frame


def from_pandas(table: "pd.DataFrame", **implied: str) -> Frame:
    """Take a table's columns, and after them its index, if that has a name or holds times."""
    import pandas as pd

    # An index of times with no column is still something to count.
    if table.empty and not (len(table) and table.index.dtype.kind in "mM"):
        raise fault("no rows of data")
    limits.check_cells(table.size, table.shape[1])
    names = [str(name) for name in table.columns]
    if isinstance(table.columns, pd.RangeIndex):
        names = [""] * len(names)
    values = [_cells(column) for _, column in table.items()]
    for level, name in enumerate(table.index.names):
        index = table.index.get_level_values(level)
        holds_times = index.dtype.kind in "mM" or isinstance(index, pd.PeriodIndex)
        if (holds_times or name is not None) and str(name) not in names:
            names.append("(index)" if name is None else str(name))
            values.append(_cells(index.to_series()))
            if holds_times:
                implied.setdefault("time", names[-1])
    return Frame(names, values, implied)


def _cells(column: "pd.Series") -> Cells:
    """Convert a column to instants in UTC, to durations, to numbers, or else to text."""
    import pandas as pd

    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind == "M":
        return pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy()
    if column.dtype.kind in REAL_KINDS and column.hasnans:
        return column.to_numpy(np.float64, na_value=np.nan)
    if column.dtype.kind in REAL_KINDS + "m":
        return column.to_numpy()
    return [str(cell).strip() for cell in column.to_numpy(object, na_value="").tolist()]


def from_memory(data: object) -> Frame:
    """Take a DataFrame, a Series, a mapping of columns, or whatever NumPy takes for an array."""
    import pandas as pd

    if isinstance(data, pd.Series):
        data = data.to_frame()
    if isinstance(data, pd.DataFrame):
        return from_pandas(data)
    try:
        array = np.asanyarray(data)
        if isinstance(data, Mapping) or array.dtype.names:
            data = pd.DataFrame(data)
    except ValueError as error:
        raise fault(f"not a rectangular table: {error}") from None
    if isinstance(data, pd.DataFrame):
        return from_pandas(data)
    if not array.ndim:
        raise ValueError(f"path must name a file, or be a table or an array, not {data!r:.60}")
    limits.check_cells(array.size, array[:1].size)
    # pandas sorts out objects, text and times, column by column.
    if array.dtype.kind in "OUmM" and array.ndim < 3:
        return from_pandas(pd.DataFrame(array))
    if np.ma.is_masked(array):
        array = np.ma.filled(array.astype(np.float64), np.nan)
    return from_arrays({"": np.asarray(array)})
