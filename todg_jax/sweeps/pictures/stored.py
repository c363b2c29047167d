"""A picture of a user's choice from a stored sweep."""

import dataclasses
import itertools
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from todg_jax._checks import one_of
from todg_jax._version import __version__
from todg_jax.config.keys import Config, listed, without
from todg_jax.core.catalogue import Catalogue
from todg_jax.plots import picture
from todg_jax.plots.chart import Chart, arranged, as_swept, checked_width
from todg_jax.plots.selection import (
    checked_where,
    chosen_rows,
    column_named,
    is_numeric,
    key_columns,
    matches,
    swept_keys,
)
from todg_jax.plots.tradeoff import strung
from todg_jax.sweeps.pictures.families import joined, numbered
from todg_jax.sweeps.pictures.overview import titled, wide_ranges
from todg_jax.sweeps.pictures.queues import queue_table
from todg_jax.sweeps.reopening import comparable, stored_grid
from todg_jax.sweeps.store import Tables, stored_catalogue

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKS = {"curves": "curves", "frontier": "frontier", "cdf": "steps", "queues": "series"}
"""The marks with which each kind of picture is drawn."""
_MOST_RERUNS = 16
_OF_A_TYPE = re.compile(r"(?P<measure>type_\w+)_(?P<type>\d+)(?P<interval>(_ci)?)")


@dataclasses.dataclass
class _Choice:
    """The keywords of `Results.draw` that choose rows and columns, with their defaults."""

    kind: str
    x: str
    y: list[str]
    where: Mapping[str, Any]
    panels: list[str]
    log: list[str]
    roles: list[str]
    """The keys that the user has given a colour, a line style or panels."""

    def splits_types(self, summary: pd.DataFrame) -> bool:
        """Tell whether each task type needs rows of its own."""
        pooled = any(str(name).startswith("type_") and name not in summary for name in self.y)
        return pooled or "type" in (self.x, *self.roles, *self.where)


def _several(value: object) -> list[Any]:
    if value is None:
        return []
    return listed(value)


def _choice(options: Config, catalogue: Catalogue) -> _Choice:
    if not (options["kind"] or options["x"] or catalogue.costs):
        # With nothing to trade the score against, the policies stand side by side.
        options = options | {"x": "policy"}
    kind = one_of("kind", options["kind"] or ("curves" if options["x"] else "frontier"), _MARKS)
    if kind == "queues" and not catalogue.series:
        raise ValueError(
            "kind queues does not apply to this sweep, whose model has no queues to draw over "
            "time; choose curves, frontier or cdf"
        )
    x = None
    y = [catalogue.score]
    if kind == "frontier" and catalogue.costs:
        x = catalogue.costs[-1]
    elif kind == "cdf":
        x = "delay"
        y = ["share"]
    elif kind == "queues":
        x = "slot"
        y = list(catalogue.series)
    x = options["x"] or x
    if x is None:
        raise ValueError(f"pictures of kind {kind} need x, a swept key or a measure")
    where = checked_where(options["where"] or None)
    panels = _several(options["panels"])
    roles = [key for key in (options["color"], options["style"], *panels) if key is not None]
    y = _several(options["y"]) or y
    return _Choice(kind, x, y, where, panels, _several(options["log"]), roles)


def _by_type(table: pd.DataFrame) -> pd.DataFrame:
    """Give each task type a row, in which `type_NAME_0` and so on become `type_NAME`."""
    columns = list(filter(None, map(_OF_A_TYPE.fullmatch, table)))
    if not columns:
        raise ValueError("this sweep has no measures by task type; run it with overwrite=true")
    common = table.drop(columns=[column[0] for column in columns])
    parts = []
    for index in dict.fromkeys(column["type"] for column in columns):
        values = {
            column["measure"] + column["interval"]: table[column[0]]
            for column in columns
            if column["type"] == index
        }
        # A point with fewer types has no row for this one.
        part = common.assign(type=int(index), **values)
        parts.append(part.dropna(how="all", subset=list(values)))
    return pd.concat(parts)


def _of_types(names: list[str], table: pd.DataFrame) -> list[str]:
    """Replace each column by its form for one type, if it has one."""
    return [f"type_{name}" if f"type_{name}" in table else name for name in names]


def _cdf(points: pd.DataFrame, delays: pd.DataFrame, work: str, by_type: bool) -> pd.DataFrame:
    """Return the share of each point's work that had at most each delay."""
    first = delays.drop_duplicates("point")
    # Each curve rises from 0, one slot before its shortest delay.
    start = (0 * first).assign(point=first["point"], delay=first["delay"] - 1)
    table = pd.concat([start, delays], ignore_index=True).join(points, on="point", how="inner")
    if by_type:
        table = _by_type(table).reset_index(drop=True)
        amounts = table.groupby(["point", "type"])[f"type_{work}"]
    else:
        amounts = table.groupby("point")[work]
    return table.assign(share=amounts.cumsum() / amounts.transform("sum"))


def _queues(stored: Tables, points: pd.DataFrame, choice: _Choice) -> pd.DataFrame:
    """Run some stored points again, if they still compute what they did."""
    one_of("x", choice.x, ["slot"])
    for name in choice.y:
        one_of("y", name, stored_catalogue(stored.info).series)
    if len(points) > _MOST_RERUNS:
        raise ValueError(
            f"queues are drawn for at most {_MOST_RERUNS} points, not {len(points)}; choose some "
            "with where"
        )
    grid = stored_grid(stored.config)
    chosen = [grid.points[row] for row in points.index]
    hashes = set(itertools.chain(*stored.info.get("hashes", {}).values()))
    # Another release made its hashes in another way, so they show no change.
    same_release = hashes and stored.info["versions"]["todg-jax"] == __version__
    if same_release and not hashes.issuperset(point.key for point in chosen):
        raise ValueError(
            "the code or data of this sweep has changed, so its queues cannot be redone"
        )
    return queue_table([point.job for point in chosen], points)


def _check_columns(table: pd.DataFrame, choice: _Choice) -> None:
    for name in (choice.x, *choice.y, *choice.log):
        column_named("column", name, table.columns)
    measures = list(choice.y)
    if choice.kind != "curves":
        measures.append(choice.x)
    for name in measures:
        if not is_numeric(table[name]) or table[name].isna().all():
            raise ValueError(f"{name} holds no numbers at these points; choose a measure")
    if table[choice.x].isna().all():
        raise ValueError(f"{choice.x} applies to none of these points")


def _chart(table: pd.DataFrame, choice: _Choice, options: Config, catalogue: Catalogue) -> Chart:
    chart = Chart(
        [(choice.x, name) for name in choice.y],
        catalogue,
        _MARKS[choice.kind],
        color=options["color"],
        style=options["style"],
        panels=choice.panels,
        log=choice.log,
        title=str(options["title"] or ""),
        width=checked_width(options["width"]),
    )
    if choice.kind == "frontier" and options["log"] is None:
        chart = chart._replace(log=wide_ranges(table, [choice.x]))
    # A frontier must not rank one type against another.
    if choice.kind == "frontier" and "type" in table and "type" not in choice.roles:
        chart = chart._replace(panels=[*choice.panels, "type"])
    return chart


def _checked_labels(given: object) -> dict[str, str]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ValueError(f"labels must map columns and policies to text, got {given!r:.60}")
    return {str(name): str(text) for name, text in given.items()}


def _require_known(own: Mapping[str, str], tables: list[pd.DataFrame]) -> None:
    """Refuse a label that is for no column, policy or scenario of some tables."""
    known = []
    for table in tables:
        named = table.filter(["policy", "scenario", "matcher"])
        known += [*map(str, pd.unique(named.to_numpy().ravel())), *table.columns]
    for name in own:
        column_named("label", name, dict.fromkeys(known))


def _own_panels(ax: object, options: Config) -> list["Axes"]:
    """Return the user's axes as a flat list."""
    from matplotlib.axes import Axes

    panels = list(np.ravel(np.array(ax, object)))
    if not panels or not all(isinstance(panel, Axes) for panel in panels):
        raise ValueError(f"ax must be a matplotlib axes, or one for each panel, got {ax!r:.60}")
    if options["width"] is not None:
        raise ValueError("width cannot change the figure of ax; set its size when you make it")
    return panels


def _rows_to_draw(
    stored: Tables,
    delays: Callable[[], pd.DataFrame],
    points: pd.DataFrame,
    choice: _Choice,
    by_type: bool,
) -> pd.DataFrame:
    """Turn points into the rows of a kind of picture. `choice` then names its columns by type."""
    catalogue = stored_catalogue(stored.info)
    labels = key_columns(points, catalogue)
    table = points
    if choice.kind == "queues":
        table = _queues(stored, points[labels], choice)
    elif choice.kind == "cdf":
        table = _cdf(points[labels], delays(), catalogue.work, by_type)
    elif by_type:
        table = _by_type(points)
        (choice.x,) = _of_types([choice.x], table)
        choice.y = _of_types(choice.y, table)
        choice.log = _of_types(choice.log, table)
    if by_type and "type" in choice.where:
        table = table[matches(table, "type", choice.where["type"], ["type"])]
    _check_columns(table, choice)
    return table


def _chart_and_rows(
    stored: Tables, delays: Callable[[], pd.DataFrame], options: Config
) -> tuple[Chart, pd.DataFrame]:
    choice = _choice(options, stored_catalogue(stored.info))
    _, summary, catalogue = comparable(stored, [choice.x, *choice.y])
    labels = key_columns(summary, catalogue)
    by_type = choice.splits_types(summary) and choice.kind != "queues"
    type_key = ["type"] if by_type else []
    for role in choice.roles:
        column_named("key", role, labels + type_key)

    axes = stored.info["axes"]
    points = chosen_rows(summary, without(choice.where, "type"), axes, catalogue)
    own = _checked_labels(options["labels"])
    # Policies to which the user gives colours or labels of their own stay apart.
    apart = "policy" in choice.roles or any(name in own for name in numbered(stored.config))
    if choice.kind == "curves" and choice.x != "type" and not apart:
        points, axes = joined(points, axes, stored.config, labels, choice.x)
    table = _rows_to_draw(stored, delays, as_swept(points, axes, choice.x), choice, by_type)

    chart = titled(_chart(table, choice, options, catalogue), summary)
    _require_known(own, [table, summary])
    chart = chart._replace(labels=own)
    if choice.kind == "curves" and choice.x not in labels + type_key:
        table, along = strung(table, axes, choice.roles)
        chart = chart._replace(marks="tradeoff", along=along)
    return arranged(chart, table, ["policy", *swept_keys(axes), *type_key]), table


def draw_stored(
    stored: Tables,
    delays: Callable[[], pd.DataFrame],
    path: str | Path | None,
    ax: object,
    options: Config,
) -> "Figure":
    """Draw the picture that the keywords of `Results.draw` ask for."""
    paths = []
    if path is not None:
        paths.append(Path(path).expanduser())
        if paths[0].suffix.lower() not in picture.SUFFIXES:
            raise ValueError(f"{path} must end in one of {', '.join(picture.SUFFIXES)}")
    chart, table = _chart_and_rows(stored, delays, options)
    for file in paths:
        file.parent.mkdir(parents=True, exist_ok=True)
    if ax is None:
        return picture.draw(table, chart, paths)
    return picture.draw_into(_own_panels(ax, options), table, chart, paths)
