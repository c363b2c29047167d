"""What the text of one cell is: a number, a timestamp, or a missing value."""

import re
from collections.abc import Sequence

MISSING = frozenset({"", "-", "--", "?", "na", "n/a", "#n/a", "nan", "null", "none", "undefined"})

# Where the key is the decimal mark, the value marks thousands.
OTHER_MARK = {".": ",", ",": "."}
# Apostrophes and no-break spaces mark thousands under either decimal mark.
_GROUPING = "'\u2019\xa0\u202f"


def _number_pattern(mark: str) -> re.Pattern[str]:
    """Compile the pattern of a number with this decimal mark. U+2212 is the printer's minus."""
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{OTHER_MARK[mark]}{_GROUPING}]\d{{3}})+|\d+)"
    return re.compile(rf"[-+\u2212]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


NUMBER = {mark: _number_pattern(mark) for mark in OTHER_MARK}
# A cell such as 1.087 is a number under both marks, and a thousand times larger under one.
TWO_READINGS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_TO_PYTHON = {x: str.maketrans(x + "\u2212", ".-", OTHER_MARK[x] + _GROUPING) for x in OTHER_MARK}

DATE = r"\d{1,4}[-./](?:\d\d?|[A-Za-z]{3})[-./]\d{1,4}|\d\d? [A-Za-z]{3,9} \d{4}"
TIME_OF_DAY = (
    r"(?P<hour>\d\d?)(?P<mark>[-:.])(?P<minute>\d\d)(?:(?P=mark)(?P<second>\d\d(?:[.,]\d+)?))?"
    r"(?: ?(?P<half>[AaPp])[Mm])?(?: ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?))?"
)
# A time without a date needs its seconds: 17:03 could be hours or minutes.
STAMP = re.compile(rf"(?:(?P<date>{DATE})(?:[Tt_]|,? +|$)|(?=\d\d?:\d\d:))(?:{TIME_OF_DAY})?")


def to_float(cell: str, mark: str) -> float:
    """Convert a cell that is a number with this decimal mark."""
    return float(cell.translate(_TO_PYTHON[mark]))


def is_number(cell: str) -> bool:
    """Tell whether the cell is a number under either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in NUMBER.values())


def is_stamp(cell: str) -> bool:
    """Tell whether the cell has the form of a date, a time of day, or both."""
    return STAMP.fullmatch(cell) is not None


def is_datum(cell: str) -> bool:
    """Tell whether the cell is a number or a timestamp, and so no name."""
    return is_number(cell) or is_stamp(cell)


def is_placeholder(cell: str) -> bool:
    """Tell whether the cell stands where a number would be, as 'NA' and '-inf' do."""
    word = cell.lower().lstrip("+-")
    return word in MISSING or word in ("inf", "infinity")


def proven_decimal(cells: Sequence[str]) -> str | None:
    """Return the decimal mark of the first cell that is a number under only one of them."""
    for cell in cells:
        marks = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            return marks[0]
    return None
