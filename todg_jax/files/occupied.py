"""A table of tracks without its steps in which nobody is about, as SUMO's CSV has them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from todg_jax.files.columns import Column, Indices, Key
from todg_jax.files.sources import Source
from todg_jax.files.sumo import person_label
from todg_jax.files.text import fault


@dataclass(frozen=True)
class Occupied:
    """Some `rows` of a source. It is read as the source itself is."""

    source: Source
    rows: Indices
    merged: Mapping[int, Column]
    """Whole columns that stand in for the source's own at these positions."""

    @property
    def names(self) -> list[str]:
        return self.source.names

    def find(self, key: Key) -> list[int]:
        return self.source.find(key)

    def columns(
        self, positions: Sequence[int], rows: int | None = None, text: Collection[int] = ()
    ) -> list[Column]:
        """Read the columns at these positions, from every row or from the first `rows`."""
        kept = self.rows[:rows]
        needed = None
        if rows is not None:
            needed = int(kept[-1]) + 1
        columns = self.source.columns(positions, needed, text)
        pairs = zip(positions, columns, strict=True)
        return [self.merged.get(at, column).take(kept) for at, column in pairs]


def occupied(
    source: Source, pair: Sequence[Column], ids: Sequence[int], persons: Mapping[int, int]
) -> Source | Occupied:
    """Leave out the rows that have neither a position nor an id.

    Args:
        source: A table with times.
        pair: Its two columns of positions.
        ids: The positions of its columns of ids.
        persons: For the position of each column of vehicles, that of SUMO's column of persons.
    """
    empty = _is_blank(pair[0]) & _is_blank(pair[1])
    if not ids or not empty.any():
        return source
    for column in source.columns(ids, text=ids):
        empty &= _is_blank(column)
    merged = {}
    on_foot = np.zeros_like(empty)
    for at, other in persons.items():
        vehicles, walkers = source.columns([at, other], text=[at, other])
        cells = [str(cell) for cell in vehicles.cells]
        for row in np.flatnonzero(empty & ~_is_blank(walkers)):
            on_foot[row] = True
            cells[row] = str(walkers.cells[row])
            if at in ids:
                cells[row] = person_label(cells[row])
        merged[at] = replace(vehicles, cells=cells)
    rows = np.flatnonzero(~empty | on_foot)
    if not len(rows):
        raise fault("no row has a position")
    return Occupied(source, rows, merged)


def _is_blank(column: Column) -> NDArray[np.bool_]:
    if isinstance(column.cells, list):
        return np.array([not cell for cell in column.cells])
    return np.isnan(column.cells)
