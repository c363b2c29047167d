"""A picture of a user's choice from a stored sweep."""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from todg_jax._checks import one_of
from todg_jax._version import __version__
from todg_jax.config.keys import Config, from_python, listed
from todg_jax.core.job import Job
from todg_jax.core.model import model_for_keys
from todg_jax.plots import picture
from todg_jax.plots.chart import Chart, arranged, as_swept, checked_width
from todg_jax.plots.selection import key_columns, matches, swept_keys
from todg_jax.sweeps.comparable import comparable_summary, stored_grid
from todg_jax.sweeps.pictures.overview import wide_ranges
from todg_jax.sweeps.pictures.queues import QUEUES, queue_table
from todg_jax.sweeps.spans import SPAN
from todg_jax.sweeps.store import Manifest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KINDS = {
    # The marks, and the columns along x and y by default.
    "curves": ("curves", None, ["utility"]),
    "frontier": ("frontier", "delay_worst", ["utility"]),
    "cdf": ("steps", "delay", ["share"]),
    "queues": ("series", "slot", list(QUEUES)),
}
_MOST_RERUNS = 16


def _by_type(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each task type, in which `type_served_0` and so on become `type_served`."""
    found = [m for name in table if (m := re.fullmatch(r"(type_\w+)_(\d+)(_ci)?", name))]
    if not found:
        raise ValueError("this sweep has no measures by task type; run it with overwrite=true")
    common = table.drop(columns=[m[0] for m in found])
    parts = [
        common.assign(
            type=int(kind), **{m[1] + (m[3] or ""): table[m[0]] for m in found if m[2] == kind}
        )
        for kind in dict.fromkeys(m[2] for m in found)
    ]
    return pd.concat(parts).dropna(subset="type_served")


def _cdf(points: pd.DataFrame, delays: pd.DataFrame, by_type: bool) -> pd.DataFrame:
    """The share of each point's served data that had at most each delay, from 0."""
    first = delays.drop_duplicates("point")
    start = (0 * first).assign(point=first["point"], delay=first["delay"] - 1)
    table = pd.concat([start, delays], ignore_index=True).join(points, on="point", how="inner")
    table = _by_type(table).reset_index(drop=True) if by_type else table
    amounts = table.groupby(["point", *["type"] * by_type])["type_" * by_type + "served"]
    return table.assign(share=amounts.cumsum() / amounts.transform("sum"))


def _jobs(config: Config, info: Manifest, rows: Sequence[int]) -> list[Job]:
    """The jobs of some stored points, if they still compute what they did."""
    if len(rows) > _MOST_RERUNS:
        raise ValueError(
            f"queues are drawn for at most {_MOST_RERUNS} points, not {len(rows)}; choose some "
            "with where"
        )
    points = stored_grid(config).points
    stored = set(itertools.chain(*info.get("hashes", {}).values()))
    comparable = stored and info["versions"]["todg-jax"] == __version__
    if comparable and not stored.issuperset(points[row].key for row in rows):
        raise ValueError(
            "the code or data of this sweep has changed, so its queues cannot be redone"
        )
    return [points[row].job for row in rows]


def _checked_path(path: str | Path) -> Path:
    path = Path(path).expanduser()
    if path.suffix.lower() not in picture.SUFFIXES:
        raise ValueError(f"{path} must end in one of {', '.join(picture.SUFFIXES)}")
    return path


def draw_stored(
    runs: pd.DataFrame,
    summary: pd.DataFrame,
    config: Config,
    info: Manifest,
    delays: Callable[[], pd.DataFrame],
    path: str | Path,
    options: Config,
) -> "Figure":
    """`options` are the keywords of `Results.draw`."""
    path, options = _checked_path(path), from_python(options)
    y, panels, log = (
        [] if options[k] is None else listed(options[k]) for k in ("y", "panels", "log")
    )
    kind = one_of("kind", options["kind"] or ("curves" if options["x"] else "frontier"), _KINDS)
    marks, x, default = _KINDS[kind]
    x, y, where = options["x"] or x, y or default, options["where"] or {}
    if x is None or not isinstance(where, Mapping):
        raise ValueError("curves need x, a key such as epsilon, and where must map keys to values")
    roles = [role for role in (options["color"], options["style"], *panels) if role is not None]
    by_type = "type" in (x, *roles, *where) or any(
        str(name).startswith("type_") and name not in summary for name in y
    )
    summary, totals = comparable_summary(runs, summary, config, info, [x, *y])
    axes, labels, table = info["axes"], key_columns(summary), summary
    for key, value in where.items():
        if key != "type":
            # A policy that is not swept over a key stays in the picture.
            owners = [name for name in axes if key in axes[name]] or list(axes)
            chosen = matches(summary, key, value, labels) | ~summary["policy"].isin(owners)
            table = table[chosen[table.index]]
    keys = ["policy", *swept_keys(axes), *["type"] * by_type]
    for role in roles:
        one_of("key", role, [*labels, *["type"] * (kind != "queues")])
    table = as_swept(table, axes, x)

    if kind == "queues":
        one_of("x", x, ["slot"])
        for name in y:
            one_of("y", name, QUEUES)
        table = queue_table(_jobs(config, info, table.index), table[labels])
        keys = [key for key in keys if key != "type"]
    elif kind == "cdf":
        table = _cdf(table[labels], delays(), by_type)
    elif by_type:
        table = _by_type(table)
        x, *y = (f"type_{name}" if f"type_{name}" in table else name for name in (x, *y))
        log = [f"type_{name}" if f"type_{name}" in table else name for name in log]
    if "type" in where and "type" in table:
        table = table[matches(table, "type", where["type"], keys)]
    for name in (x, *y, *log):
        one_of("column", name, table.columns)
    for name in [*y, *[x] * (kind != "curves")]:
        if table[name].dtype.kind not in "iuf" or table[name].isna().all():
            raise ValueError(f"{name} holds no numbers at these points; choose a measure")
    if table[x].isna().all():
        raise ValueError(f"{x} applies to none of these points")
    if kind == "frontier" and options["log"] is None:
        log = wide_ranges(table, [x])
    if by_type and kind == "frontier" and "type" not in roles:
        panels.append("type")
    width = checked_width(options["width"])
    chart = Chart(
        [(x, name) for name in y],
        model_for_keys({}).catalogue,
        marks,
        options["color"],
        options["style"],
        panels,
    )
    remarks = [str(options["title"] or "")]
    if totals:
        remarks.append(f"Totals are per {summary[SPAN].iloc[0]:,} slots")
    chart = chart._replace(log=log, title=". ".join(filter(None, remarks)), width=width)
    path.parent.mkdir(parents=True, exist_ok=True)
    return picture.draw(table, arranged(chart, table, keys), [path])
