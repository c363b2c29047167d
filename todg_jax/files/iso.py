"""Millions of timestamps in ISO 8601 to instants, by work on their bytes."""

import re

import numpy as np

from todg_jax.files.columns import Cells

# This holds the longest ISO 8601 time and a byte more, so that a cell cut to fit is no time.
ISO_BYTES = "S36"
# With every digit a 0, millions of cells come down to a few shapes. The group is the zone.
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_ISO_SHAPE = re.compile(rb"0000-00-00[T ]00:00:00(?:\.0{1,9})?(|Z| UTC|[-+]00:?00)")
# Nanoseconds in 64 bits reach from 1678 to 2262, and NumPy wraps round in silence beyond that.
_FIRST_CENTURY = 17
_LAST_CENTURY = 21
# The minutes that each of the four digits of an offset such as +05:30 stands for.
_MINUTES_PER_DIGIT = [600, 60, 10, 1]


def iso_instants(cells: Cells) -> np.ndarray | None:
    """Return the instants in UTC, with NaT for a day or an hour that does not exist.

    The result is None unless all cells are in ISO 8601, and all have a zone or none has.
    """
    import pandas as pd

    try:
        texts = np.array(cells, ISO_BYTES)
    except UnicodeError:
        return None
    # This is a view, so a change to the letters changes the texts.
    letters = texts.view(np.uint8).reshape(len(texts), -1)
    forms = _forms(texts)
    century = letters[:, 0].astype(np.int16) * 10 + letters[:, 1] - 11 * ord("0")
    if not forms or century.min() < _FIRST_CENTURY or century.max() > _LAST_CENTURY:
        return None
    if len({bool(form[1]) for form, _ in forms}) > 1:
        return None
    offsets = np.zeros(len(texts), np.int64)
    for form, rows in forms:
        start, stop = form.span(1)
        if form[1].endswith(b"0"):
            digits = letters[rows][:, [start + 1, start + 2, stop - 2, stop - 1]] - ord("0")
            offsets[rows] = digits @ _MINUTES_PER_DIGIT
        if form[1].startswith(b"-"):
            offsets[rows] *= -1
        letters[rows, start:stop] = 0  # NumPy reads only times without a zone.
    try:
        local = texts.astype("datetime64[ns]")
    except ValueError:
        # pandas is slower, but it shows which of the times is bad.
        local = pd.to_datetime(texts.astype(str), format="ISO8601", errors="coerce").to_numpy()
    if offsets.any():
        return local - offsets.astype("timedelta64[m]")
    return local


def _forms(texts: np.ndarray) -> list[tuple[re.Match[bytes], slice | np.ndarray]]:
    """Match each distinct shape, and pair it with its rows. Empty if one is not ISO 8601."""
    raw = texts.tobytes().translate(_DIGITS_TO_ZERO)
    shapes = np.frombuffer(raw, ISO_BYTES)
    # Most files have one shape, which a comparison of bytes shows far faster than a set does.
    if raw == raw[: texts.itemsize] * len(texts):
        form = _ISO_SHAPE.fullmatch(bytes(shapes[0]))
        return [(form, slice(None))] if form else []
    forms = [_ISO_SHAPE.fullmatch(shape) for shape in set(shapes.tolist())]
    if not all(forms):
        return []
    return [(form, shapes == form[0]) for form in forms if form]
