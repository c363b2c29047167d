"""JSON and JSON Lines to columns, in the layouts that pandas and people write."""

import json
import re
from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from todg_jax.files import limits
from todg_jax.files.cells import is_datum
from todg_jax.files.frames import Frame, from_pandas
from todg_jax.files.names import names_duration, names_time
from todg_jax.files.reports import read_report
from todg_jax.files.text import fault, intact, shorten
from todg_jax.files.times import EARLIEST_UNIX

if TYPE_CHECKING:
    import pandas as pd

# A bracket alone proves nothing: a line of a log may start with "[12:00:01]" or "[1] ".
_OBJECT_OPENING = r'\{\s*+"[^"\n]*"\s*:'
_LIST_OPENING = r'\[\s*+([\[{"\]]|(-?\d[\d.eE+-]*|null|NaN)\s*(,|\]\s*$))'
_OPENING = re.compile(rf"\s*+({_OBJECT_OPENING}|{_LIST_OPENING})")
_NOT_SPACE = re.compile(r"\S")


def is_json(text: str, suffix: str) -> bool:
    """Tell whether the text opens as JSON does, or has its suffix and its brackets."""
    named = suffix in (".json", ".jsonl", ".ndjson")
    return bool(_OPENING.match(text) or (named and re.search(r"[\[{]", text)))


def read_json(text: str) -> Frame:
    """Read the table in one JSON value, or in a run of them that are its rows."""
    # Nearly every cell ends in one of these, so the size is known before anything is built.
    limits.check_cells(text.count(",") + text.count("\n"))
    values = _parse(text)
    with intact("JSON"):
        report = read_report(values)
        if report is not None:
            return report
        content = values[0] if len(values) == 1 else values
        frame = from_pandas(_table(content))
    if any(map(names_duration, frame.names)) and not any(map(names_time, frame.names)):
        return replace(frame, implied={"format": "durations"})
    return frame


def _parse(text: str) -> list[Any]:
    """Parse the JSON values that follow one another in the text."""
    decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)
    values = []
    opening = _NOT_SPACE.search(text)
    try:
        while opening:
            value, end = decoder.raw_decode(text, opening.start())
            values.append(value)
            opening = _NOT_SPACE.search(text, end)
    except json.JSONDecodeError as error:
        rest_of_line = text[error.pos :].partition("\n")[0]
        cause = f"not valid JSON at {shorten(rest_of_line, 20)!r}: {error.msg}"
        raise fault(cause, error.lineno) from None
    except (ValueError, RecursionError) as error:
        raise fault(f"not valid JSON: {error}") from None
    return values


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Build an object, and refuse a repeated key, of which Python would keep the last value."""
    fields = dict(pairs)
    if len(fields) < len(pairs):
        counts = Counter(key for key, _ in pairs)
        raise ValueError(f"the key {min(key for key in counts if counts[key] > 1)!r} is repeated")
    return fields


def _table(content: Any) -> "pd.DataFrame":
    """Find the table in a list or an object. The orients are those of pandas' `to_json`."""
    import pandas as pd

    if isinstance(content, list):
        return _from_rows(content)
    if {"columns", "data"} <= content.keys():  # The orient "split".
        return _indexed(pd.DataFrame(content["data"], content.get("index"), content["columns"]))
    if content.keys() == {"schema", "data"}:  # The orient "table".
        return _from_rows(content["data"])
    if _are_labels(content) and not _has_list(content):  # The orient "index".
        return _indexed(_from_rows(list(content.values())).set_axis(list(content)))
    lists = {key: value for key, value in content.items() if isinstance(value, list) and value}
    if lists:
        return _from_lists(lists)
    objects = [value for value in content.values() if isinstance(value, dict) and value]
    if objects and all(map(_are_labels, objects)):  # The orient "columns".
        limits.check_cells(len(content) * len(set().union(*objects)))
        return _indexed(pd.DataFrame(content))
    wrappers = list(filter(_has_list, objects))
    if len(wrappers) == 1:
        return _table(wrappers[0])
    return _from_rows([content])


def _from_lists(lists: dict[str, list[Any]]) -> "pd.DataFrame":
    """Take the one list of rows among an object's lists, or else each list as a column."""
    import pandas as pd

    tables = [key for key, rows in lists.items() if isinstance(rows[0], list | dict)]
    if len(tables) > 1:
        raise fault(f"holds several tables, {tables[:10]}; pass one as a DataFrame")
    if tables:
        return _from_rows(lists[tables[0]])
    lengths = {key: len(column) for key, column in lists.items()}
    if len(set(lengths.values())) > 1:
        raise fault(f"the lists differ in length: {shorten(str(lengths), 200)}")
    return pd.DataFrame(lists)


def _from_rows(rows: list[Any]) -> "pd.DataFrame":
    """Make a table of rows that are all records, all lists of one length, or all single values."""
    import pandas as pd

    if not rows:
        raise fault("no rows of data")
    first = rows[0]
    first_form = _form(first)
    for at, row in enumerate(rows):
        if _form(row) != first_form:
            raise fault(f"{row!r:.60} differs in form from the first row", at, counted_in="row")
    if isinstance(first, dict):
        rows = [_flat(row) for row in rows]
        # Records with different keys make a table that is far larger than their text.
        limits.check_cells(len(rows) * len(set().union(*rows)))
    elif isinstance(first, list) and all(map(_is_name, first)):
        return pd.DataFrame(rows[1:], columns=first)
    return pd.DataFrame(rows)


def _form(row: object) -> int | str:
    """Describe a row: by its length if it is a list, and otherwise by its kind."""
    if isinstance(row, list):
        return len(row)
    if isinstance(row, dict):
        return "record"
    return "value"


def _is_name(cell: object) -> bool:
    """Tell whether a value could be the name of a column."""
    return isinstance(cell, str) and not is_datum(cell)


def _are_labels(fields: dict[str, Any]) -> bool:
    """Tell whether the keys are the numbers or the times of rows."""
    return bool(fields) and not any(map(_is_name, fields))


def _has_list(fields: dict[str, Any]) -> bool:
    """Tell whether any field of an object is a list."""
    return any(isinstance(value, list) for value in fields.values())


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Bring nested fields to the top, under names such as 'link.rate'."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def _indexed(table: "pd.DataFrame") -> "pd.DataFrame":
    """Name the labels of the rows 'time', unless they only count the rows."""
    if all(label.isdigit() and int(label) < EARLIEST_UNIX for label in map(str, table.index)):
        return table
    return table.rename_axis("time")
