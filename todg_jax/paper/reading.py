"""A figure's config, checked before anything is simulated."""

from pathlib import Path

import numpy as np

from todg_jax._checks import amount, one_of, whole
from todg_jax.config.keys import Config, listed
from todg_jax.paper import measuring
from todg_jax.paper.measuring import Figure
from todg_jax.plots.chart import checked_width
from todg_jax.specs.keys import conf_dir, read_keys
from todg_jax.specs.section import Section
from todg_jax.sweeps.grid import Grid


def _figure(path: Path, keys: Section) -> Figure:
    keys.allow("title caption kind sweeps x y lines panels log width best quoted bounds quick")
    figure = {"title": path.stem, "caption": "", "panels": None} | keys.keys
    figure |= {name: keys.section(name).keys for name in ("best", "quoted", "quick")}
    return figure | {
        "kind": keys.choice("kind", measuring.KINDS, "curves"),
        "sweeps": [Section(sweep, "sweeps.").keys for sweep in listed(keys.required("sweeps"))],
        "x": keys.text("x"),
        "y": listed(keys.required("y")),
        "lines": listed(keys.required("lines", ["policy"])),
        "log": listed(keys.required("log", [])),
        "bounds": sorted({whole("bounds", x, 3) for x in listed(keys.required("bounds", []))}),
        "width": checked_width(figure.get("width")),
        "packaged": path.parent == conf_dir() / "figure",
    }


def _check(figure: Figure, sweeps: list[Grid]) -> None:
    if not (sweeps and figure["y"]):
        raise ValueError("sweeps and y each need at least one entry")
    points = [point for grid in sweeps for point in grid.points]
    keys = list(dict.fromkeys(k for p in points for k, v in p.labels.items() if v is not None))
    measures = list(dict.fromkeys(n for grid in sweeps for n in measuring.columns(figure, grid)))
    measures += [f"{name}_ci" for name in sweeps[0].measures if name in measures]
    for name in measuring.shown(figure):
        one_of("column", name, [*keys, *measures])
    for name in figure["y"]:
        if name == "which" or any(isinstance(point.labels.get(name), str) for point in points):
            raise ValueError(f"y must name numbers, and {name} is text")
    for name in figure["log"]:
        one_of("column under log", name, [figure["x"], *figure["y"]])
    policies = list(dict.fromkeys(name for grid in sweeps for name in grid.axes))
    for name, key in figure["best"].items():
        one_of("policy under best", name, policies)
        one_of(f"key under best.{name}", key, keys)
    for name, place in figure["quoted"].items():
        if np.shape(amount(f"quoted.{one_of('policy under quoted', name, policies)}", place)) != (
            2,
        ):
            raise ValueError(f"quoted.{name} must be [x, y]")
    plain = len({p.labels["scenario"] for p in sweeps[0].points}) == len(sweeps[0].scenarios)
    if figure["bounds"] and not (
        plain and (figure["x"], figure["y"]) == ("delay_worst", ["utility"])
    ):
        raise ValueError("bounds needs x: delay_worst, y: utility, and no swept key of a scenario")
    if figure["kind"] == "gap" and not all(
        hasattr(p.job.inputs.policy, "utility_gap") for p in points
    ):
        raise ValueError("kind gap needs a policy with a utility_gap, such as todg")


def read_figure(path: Path, settings: Config) -> tuple[Figure, list[Grid]]:
    """A figure's keys, and the points of its sweeps."""
    keys = Section(read_keys(path), "")
    try:
        figure = _figure(path, keys)
        sweeps = measuring.grids(figure, settings, path.parent)
        _check(figure, sweeps)
        figure["bounds"] = figure["bounds"][: 1 if settings["quick"] else None]
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None
    return figure, sweeps
