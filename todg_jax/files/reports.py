"""The JSON that two measuring programs write: iperf3 and Prometheus."""

from typing import Any

import numpy as np

from todg_jax.files.frames import Frame, from_pandas
from todg_jax.files.text import fault


def read_report(values: list[Any]) -> Frame | None:
    """Read the JSON values of a file as a report, or return None if they are not one."""
    first = values[0]
    if not isinstance(first, dict):
        return None
    # With --json-stream, iperf3 writes the parts of its report as a line each.
    if first.keys() == {"event", "data"}:
        report = {event["event"]: event["data"] for event in values}
        report["intervals"] = [event["data"] for event in values if event["event"] == "interval"]
        return _iperf3(report)
    if len(values) > 1:
        return None
    if {"start", "intervals"} <= first.keys():
        return _iperf3(first)
    if first.get("status") == "error":
        raise fault(f"the query failed: {first.get('error')}")
    answer = first.get("data", first)
    if isinstance(answer, dict) and "resultType" in answer:
        return _prometheus(answer)
    return None


def _iperf3(report: dict[str, Any]) -> Frame:
    """Make a row of each interval's sum over the streams, with how long it lasts."""
    import pandas as pd

    sums = [interval["sum"] for interval in report["intervals"]]
    table = pd.DataFrame([row for row in sums if not row.get("omitted")])
    if table.empty:
        raise fault(f"iperf3 measured nothing: {report.get('error', 'no intervals')}")
    ends = np.cumsum(table["end"].astype(float) - table["start"].astype(float))
    # Ends are rounded to the hundredth that iperf3 prints, so that a timer's jitter adds no slot.
    table["duration"] = np.diff(np.round(ends, 2), prepend=0)
    return from_pandas(table[table["duration"] > 0], value="bits_per_second", format="durations")


def _prometheus(answer: dict[str, Any]) -> Frame:
    """Make a long table of the answer to a query: time, value, the labels and the series."""
    import pandas as pd

    if answer["resultType"] != "matrix":
        raise fault(f"a Prometheus {answer['resultType']} holds one instant; use query_range")
    table = pd.DataFrame(
        {**series["metric"], "series": number, "time": time, "value": value}
        for number, series in enumerate(answer["result"])
        for time, value in series["values"]
    )
    # Time and value come first, so that their positions do not depend on the labels.
    table = table[sorted(table, key=lambda name: name not in ("time", "value"))]
    return from_pandas(table, time="time", value="value", by="series")
