"""A figure's file, checked before anything is simulated."""

from pathlib import Path

import numpy as np

from todg_jax._checks import amount, one_of, whole
from todg_jax.config import interpolation
from todg_jax.config.keys import Config, listed
from todg_jax.config.request import completed, defaults, overlay
from todg_jax.paper.figure import Figure
from todg_jax.paper.measuring import KINDS
from todg_jax.plots.chart import checked_width
from todg_jax.specs.keys import conf_dir, read_keys
from todg_jax.specs.section import Section
from todg_jax.sweeps.grid import Grid, make_grid

_QUICK = {"slots": 120, "seeds": 2, "warmup": 0}
_SHORTEST_DEADLINE = 3
"""No data is served through a server in fewer slots."""


def _figure(path: Path, keys: Section) -> Figure:
    keys.allow("title caption kind sweeps x y lines panels log width best quoted bounds quick")
    deadlines = listed(keys.required("bounds", []))
    return Figure(
        title=str(keys.required("title", path.stem)),
        caption=str(keys.required("caption", "")),
        best=keys.section("best").keys,
        quoted=keys.section("quoted").keys,
        quick=keys.section("quick").keys,
        kind=keys.choice("kind", KINDS, "curves"),
        sweeps=[Section(sweep, "sweeps.").keys for sweep in listed(keys.required("sweeps"))],
        x=keys.text("x"),
        y=listed(keys.required("y")),
        lines=listed(keys.required("lines", ["policy"])),
        panels=listed(keys.keys.get("panels") or []),
        log=listed(keys.required("log", [])),
        bounds=sorted({whole("bounds", slots, _SHORTEST_DEADLINE) for slots in deadlines}),
        width=checked_width(keys.keys.get("width")),
        packaged=path.parent == conf_dir() / "figure",
    )


def _grid(figure: Figure, keys: Config, settings: Config, folder: Path) -> Grid:
    """Build the points of one of a figure's sweeps."""
    base = defaults("sweep") | {key: settings[key] for key in ("seeds", "seed", "slots")}
    # Percentiles slow a run down.
    base["percentiles"] = any("delay_p" in str(name) for name in figure.shown)
    config = overlay(base, interpolation.postponed(keys, folder), folder)
    if settings["quick"]:
        # Compilation takes most of the time, so a figure may name fewer networks and policies.
        config = overlay(config, _QUICK | figure.quick, folder)
    config = completed(interpolation.resolved(config), set(keys))
    if config["warmup"] != "auto":
        # All figures measure the same number of slots, whatever their warm-ups.
        config["slots"] = whole("slots", config["slots"]) + whole("warmup", config["warmup"], 0)
    return make_grid(config)


def _check_names(figure: Figure, grids: list[Grid]) -> None:
    """Check that the figure's table will have each column and policy that it names."""
    if len({grid.catalogue.score for grid in grids}) > 1:
        raise ValueError("its sweeps are of different models; give each model its own figure")
    labels = [point.labels for grid in grids for point in grid.points]
    keys = list(dict.fromkeys(key for point in labels for key in point if point[key] is not None))
    summary = [name for grid in grids for name in (*grid.measures, *grid.derived)]
    measures = list(dict.fromkeys(KINDS[figure.kind].columns or summary))
    if figure.kind == "backlog":
        measures += grids[0].catalogue.series
    measures += [f"{name}_ci" for name in grids[0].measures if name in measures]
    for name in figure.shown:
        one_of("column", name, [*keys, *measures])
    for name in figure.y:
        if name == "which" or any(isinstance(point.get(name), str) for point in labels):
            raise ValueError(f"y must name numbers, and {name} is text")
    for name in figure.log:
        one_of("column under log", name, [figure.x, *figure.y])
    policies = list(dict.fromkeys(name for grid in grids for name in grid.axes))
    for name, key in figure.best.items():
        one_of("policy under best", name, policies)
        one_of(f"key under best.{name}", key, keys)
    for name, place in figure.quoted.items():
        one_of("policy under quoted", name, policies)
        if np.shape(amount(f"quoted.{name}", place)) != (2,):
            raise ValueError(f"quoted.{name} must be [x, y]")


def _check_theory(figure: Figure, grids: list[Grid]) -> None:
    """Check that the figure's sweeps have the bounds that it asks for."""
    # A bound's rows are told apart by the scenario's name alone.
    names = {point.labels["scenario"] for point in grids[0].points}
    is_frontier = figure.x == "delay_worst" and figure.y == ["utility"]
    if figure.bounds and not (is_frontier and len(names) == len(grids[0].scenarios)):
        raise ValueError("bounds needs x: delay_worst, y: utility, and no swept key of a scenario")
    policies = [point.job.inputs.policy for grid in grids for point in grid.points]
    if figure.kind == "gap" and not all(hasattr(policy, "utility_gap") for policy in policies):
        raise ValueError("kind gap needs a policy with a utility_gap, such as todg")


def read_figure(path: Path, settings: Config) -> tuple[Figure, list[Grid]]:
    """Read a figure's keys, and build the points of its sweeps."""
    keys = Section(read_keys(path), "")
    try:
        figure = _figure(path, keys)
        if not (figure.sweeps and figure.y):
            raise ValueError("sweeps and y each need at least one entry")
        grids = [_grid(figure, sweep, settings, path.parent) for sweep in figure.sweeps]
        _check_names(figure, grids)
        _check_theory(figure, grids)
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None
    if settings["quick"]:
        # The bound for the shortest deadline is the quickest to find.
        figure = figure._replace(bounds=figure.bounds[:1])
    return figure, grids
