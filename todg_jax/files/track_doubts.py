"""Signs that a table of positions has times or ids in a column that was not taken for them."""

import re
from collections.abc import Collection

import numpy as np

from todg_jax.files.columns import Column, Floats, Indices
from todg_jax.files.hidden_tracks import refuse_hidden_tracks
from todg_jax.files.names import names_id, names_mover, words
from todg_jax.files.occupied import Occupied
from todg_jax.files.sources import Source
from todg_jax.files.text import doubt
from todg_jax.files.times import unix_unit

# So much of a table is looked at. The rows hold a few steps even of thousands of vehicles.
_ROWS = 50_000
_COLUMNS = 30
_MOSTLY = 0.8
"""The share of a clock's steps that go one way. A logger may repeat or swap some."""
_NEAR = 0.25
"""Points of one track follow each other at under this share of the distance between strangers."""
_TIME_WORD = re.compile(r"time|stamp|\b(tick|step|frame|slot|epoch|date|sec)")


def warn_of_unread_times(source: Source | Occupied, used: Collection[int], points: Floats) -> None:
    """Warn if rows that are read as still devices may be tracks, or refuse if they plainly are."""
    points = points[:_ROWS]
    others = _other_columns(source, used, len(points))
    groupings = _groupings(others)
    remedy = "give time: the column of times, or time: false"
    reading = "each row is read as a device that stands still"
    candidates = [column for column in others if not _is_plainly_ids(column)]
    refuse_hidden_tracks(candidates, groupings, points)
    clocks = [column.name for column in candidates if _may_be_times(column, groupings, points)]
    movers = [name for name in groupings if names_mover(name)]
    if clocks:
        doubt(f"{reading}, but column {' or '.join(clocks[:3])} may hold times", remedy)
    elif movers:
        doubt(f"{reading}, but the ids in column {movers[0]} come again, as on tracks", remedy)


def refuse_unused_times(
    source: Source | Occupied, used: Collection[int], clock: int, points: Floats
) -> None:
    """Refuse to pass over a column of times if the rows plainly move on with it."""
    points = points[:_ROWS]
    groupings = _groupings(_other_columns(source, [*used, clock], len(points)))
    refuse_hidden_tracks(source.columns([clock], len(points)), groupings, points)


def warn_of_unread_ids(
    source: Source | Occupied, used: Collection[int], points: Floats, seconds: Floats
) -> None:
    """Warn if rows that are read as one track jump about, and do not within some column's ids."""
    points = points[:_ROWS]
    order = np.argsort(seconds[:_ROWS], kind="stable")
    for name, groups in _groupings(_other_columns(source, used, len(points))).items():
        within = _steps(points[order], groups[order])
        if _usual_length(within) < _NEAR * _usual_length(np.diff(points[order], axis=0)):
            cause = f"the rows are read as one track, but column {name} may hold ids"
            doubt(cause, f"give by: {name} or by: false")
            return


def _other_columns(source: Source | Occupied, used: Collection[int], rows: int) -> list[Column]:
    """Read the start of the unused columns that hold more than one value."""
    positions = [at for at in range(len(source.names)) if at not in used][:_COLUMNS]
    if not positions:
        return []
    columns = source.columns(positions, rows)
    return [each for each in columns if len(each.cells) == rows and _labels(each).any()]


def _labels(column: Column) -> Indices:
    """Number the distinct values of a column, from 0."""
    import pandas as pd

    return pd.factorize(pd.Series(column.cells), use_na_sentinel=False)[0]


def _groupings(columns: list[Column]) -> dict[str, Indices]:
    """Find the columns that could be ids of tracks, since their values come twice on average."""
    labelled = {column.name: _labels(column) for column in columns}
    return {name: ids for name, ids in labelled.items() if 2 * (ids.max() + 1) <= len(ids)}


def _steps(values: Floats, groups: Indices) -> Floats:
    """Return the change from each row to the next of its group."""
    order = np.argsort(groups, kind="stable")
    return np.diff(values[order], axis=0)[np.diff(groups[order]) == 0]


def _usual_length(steps: Floats) -> float:
    return float(np.median(np.hypot(*steps.T)))


def _is_plainly_ids(column: Column) -> bool:
    return names_id(column.name) and not _TIME_WORD.search(words(column.name))


def _may_be_times(column: Column, groupings: dict[str, Indices], points: Floats) -> bool:
    """Tell whether the column is named or written like a clock, or runs like one."""
    if column.holds_stamps():
        return True
    numbers = column.try_numbers()
    if numbers is None:
        return False
    if _TIME_WORD.search(words(column.name)) or unix_unit(numbers):
        return True
    if (np.diff(numbers) == 1).all():
        # Devices are numbered too. Only the positions can tell that these numbers are seconds.
        strangers = points - np.roll(points, len(points) // 2, axis=0)
        return _usual_length(np.diff(points, axis=0)) < _NEAR * _usual_length(strangers)
    for groups in (np.zeros(len(numbers), np.intp), *groupings.values()):
        steps = _steps(numbers, groups)
        if len(steps) > 1 and max((steps > 0).mean(), (steps < 0).mean()) >= _MOSTLY:
            return True
    return False
