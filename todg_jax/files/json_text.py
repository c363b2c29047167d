"""JSON and JSON Lines to columns, with the layouts of pandas, iperf3 and Prometheus."""

import json
import re
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from todg_jax.files import limits
from todg_jax.files.columns import is_number
from todg_jax.files.frames import Frame, from_pandas
from todg_jax.files.names import names_duration, names_time
from todg_jax.files.packed import intact
from todg_jax.files.text import FilePath, fault, shorten
from todg_jax.files.times import EPOCH_SECONDS, is_stamp

if TYPE_CHECKING:
    import pandas as pd

_OPENING = re.compile(
    r'\s*+(\{\s*+"[^"\n]*"\s*:|\[\s*+([\[{"\]]|(-?\d[\d.eE+-]*|null|NaN)\s*(,|\]\s*$)))'
)
_SPACE = re.compile(r"\s*")


def is_json(text: str, suffix: str) -> bool:
    """Whether the text opens as JSON does, or has its name and its brackets."""
    named = suffix in (".json", ".jsonl", ".ndjson")
    return bool(_OPENING.match(text) or (named and re.search(r"[\[{]", text)))


def read_json(path: FilePath, text: str) -> Frame:
    """The table in one JSON value, or in a run of them that are its rows."""
    limits.check_cells(path, text.count(",") + text.count("\n"))
    values = _parse(path, text)
    with intact(path, "JSON"):
        if isinstance(values[0], dict) and values[0].keys() == {"event", "data"}:
            report = {event["event"]: event["data"] for event in values}
            intervals = [event["data"] for event in values if event["event"] == "interval"]
            return _iperf3(path, report | {"intervals": intervals})
        content = values[0] if len(values) == 1 else values
        if isinstance(content, dict) and {"start", "intervals"} <= content.keys():
            return _iperf3(path, content)
        if isinstance(content, dict) and (answer := _prometheus(path, content)):
            return answer
        frame = from_pandas(path, _table(path, content))
    lasting = any(map(names_duration, frame.names)) and not any(map(names_time, frame.names))
    return replace(frame, implied={"format": "durations"}) if lasting else frame


def _parse(path: FilePath, text: str) -> list[Any]:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(fields := dict(pairs)) < len(pairs):
            keys = sorted(key for key, _ in pairs)
            raise ValueError(
                f"the key {next(a for a, b in pairwise(keys) if a == b)!r} is repeated"
            )
        return fields

    decoder, values, at = json.JSONDecoder(object_pairs_hook=unique), [], 0
    try:
        while (space := _SPACE.match(text, at)) and space.end() < len(text):
            value, at = decoder.raw_decode(text, space.end())
            values.append(value)
    except json.JSONDecodeError as error:
        found = shorten(text[error.pos : error.pos + 21].partition("\n")[0], 20)
        raise fault(path, f"not valid JSON at {found!r}: {error.msg}", error.lineno) from None
    except (ValueError, RecursionError) as error:
        raise fault(path, f"not valid JSON: {error}") from None
    return values


def _table(path: FilePath, content: Any) -> "pd.DataFrame":
    import pandas as pd

    if isinstance(content, list):
        return _from_rows(path, content)
    if {"columns", "data"} <= content.keys():
        return _indexed(pd.DataFrame(content["data"], content.get("index"), content["columns"]))
    if content.keys() == {"schema", "data"}:
        return _from_rows(path, content["data"])
    flat = not any(isinstance(row, list) for row in content.values())
    if flat and _are_labels(content):
        return _indexed(_from_rows(path, list(content.values())).set_axis(list(content)))
    lists = {key: value for key, value in content.items() if isinstance(value, list) and value}
    tables = [key for key, rows in lists.items() if isinstance(rows[0], list | dict)]
    if len(tables) > 1:
        raise fault(path, f"holds several tables, {tables[:10]}; pass one as a DataFrame")
    if tables:
        return _from_rows(path, lists[tables[0]])
    if lists:
        if len({len(column) for column in lists.values()}) > 1:
            lengths = {key: len(column) for key, column in lists.items()}
            raise fault(path, f"the lists differ in length: {shorten(str(lengths), 200)}")
        return pd.DataFrame(lists)
    inner = [value for value in content.values() if isinstance(value, dict) and value]
    if inner and all(map(_are_labels, inner)):
        limits.check_cells(path, len(content) * len(set().union(*inner)))
        return _indexed(pd.DataFrame(content))
    deeper = [value for value in inner if any(isinstance(part, list) for part in value.values())]
    return _table(path, deeper[0]) if len(deeper) == 1 else _from_rows(path, [content])


def _from_rows(path: FilePath, rows: list[Any]) -> "pd.DataFrame":
    import pandas as pd

    forms = [len(row) if isinstance(row, list) else -1 - isinstance(row, dict) for row in rows]
    if len(set(forms)) > 1:
        at = next(at for at, form in enumerate(forms) if form != forms[0])
        raise fault(f"{path}, row {at}", f"{rows[at]!r:.60} differs in form from the first row")
    if rows and isinstance(rows[0], dict):
        rows = [_flat(row) for row in rows]
        limits.check_cells(path, len(rows) * len(set().union(*rows)))
    elif rows and isinstance(rows[0], list) and all(map(_is_name, rows[0])):
        return pd.DataFrame(rows[1:], columns=rows[0])
    return pd.DataFrame(rows)


def _is_name(cell: object) -> bool:
    return isinstance(cell, str) and not (is_number(cell) or is_stamp(cell))


def _are_labels(fields: dict[str, Any]) -> bool:
    """Whether the keys are the numbers or the times of rows."""
    return bool(fields) and not any(map(_is_name, fields))


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested fields under names such as 'link.rate'."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        flat |= (
            _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat


def _indexed(table: "pd.DataFrame") -> "pd.DataFrame":
    """Labels of rows are their times, unless they only count the rows."""
    labels = [str(label) for label in table.index]
    counts = all(label.isdigit() and int(label) < EPOCH_SECONDS[0] for label in labels)
    return table if counts else table.rename_axis("time")


def _iperf3(path: FilePath, report: dict[str, Any]) -> Frame:
    import pandas as pd

    sums = [interval["sum"] for interval in report["intervals"]]
    table = pd.DataFrame([row for row in sums if not row.get("omitted")])
    if table.empty:
        raise fault(path, f"iperf3 measured nothing: {report.get('error', 'no intervals')}")
    # To the hundredth that iperf3 prints, so that a timer's jitter adds no slot at the end.
    ends = np.cumsum(table["end"].astype(float) - table["start"].astype(float))
    table["duration"] = np.diff(np.round(ends, 2), prepend=0)
    table = table[table["duration"] > 0]
    return from_pandas(path, table, value="bits_per_second", format="durations")


def _prometheus(path: FilePath, answer: dict[str, Any]) -> Frame | None:
    import pandas as pd

    if answer.get("status") == "error":
        raise fault(path, f"the query failed: {answer.get('error')}")
    data = answer.get("data", answer)
    if not (isinstance(data, dict) and "resultType" in data):
        return None
    if data["resultType"] != "matrix":
        raise fault(path, f"a Prometheus {data['resultType']} holds one instant; use query_range")
    rows = [
        {**series["metric"], "series": number, "time": time, "value": value}
        for number, series in enumerate(data["result"])
        for time, value in series["values"]
    ]
    table = pd.DataFrame(rows)
    table = table[sorted(table, key=lambda name: name not in ("time", "value"))]
    return from_pandas(path, table, time="time", value="value", by="series")
