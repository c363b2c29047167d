"""A map of servers, their coverage, devices and their tracks."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from todg_jax._plotting import new_figure
from todg_jax.files.atomic import atomic
from todg_jax.world.trails import Trails

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

_DEVICE = "#0072b2"
_SERVER = "#d55e00"
_NO_VALUE = "0.6"
_COVERED = "#edf1f4"
_EDGE_OF_COVERAGE = "#b4c0ca"
_PALEST = 0.92
"""The end of the scale of colours. Beyond it, yellow is lost on white paper."""

_MAP_INCHES = 4.8
"""The longer side of the map."""
_NARROWEST = 0.3
"""The least ratio of the map's sides. A road gets room for the labels beside it."""
_BESIDE_INCHES = 1.3
"""The width of the axis and the colour bar."""
_LEAST_WIDTH = 5.0
"""The inches that the title and the legend need."""
_TEXT_INCHES = 1.0
"""The height of the title, the axis and the legend."""
_LEGEND_LETTERS = 40
"""A legend with more letters than these takes two rows."""

_DEVICE_INK = 9000.0
"""The square points that all devices' marks share, so that many devices get small ones."""
_DEVICE_SIZES = (2.0, 30.0)
_SERVER_INK = 4000.0
_SERVER_SIZES = (7.0, 50.0)
_MARGIN = 0.04
"""The share of the map's extent that stays free around it."""


class Map(NamedTuple):
    """All that a map shows. A point is (north, east) in metres."""

    servers: np.ndarray
    radii: np.ndarray | None
    """The radius of each server's coverage, or None if it has no limit."""
    trails: Trails
    title: str
    values: np.ndarray | None = None
    """The number that colours each device, or NaN where it has none."""
    label: str = ""


def draw(content: Map, path: Path | None, axes: "Axes | None") -> "Figure":
    """Draw a map into some axes or a new figure, and save the figure if there is a path."""
    if axes is not None:
        _fill(axes, content)
        # The axes may be in a subfigure, whose `figure` is the whole one.
        return _saved(axes.figure.figure, path)
    height, width = np.ptp(_bounds(content), axis=0)
    with new_figure(1) as (figure, (axes,)):
        inches = _MAP_INCHES / max(height, width)
        across = max(inches * width + _BESIDE_INCHES, _LEAST_WIDTH)
        figure.set_size_inches(across, inches * height + _TEXT_INCHES)
        # This layout keeps the colour bar as high as the map, whose shape is fixed.
        figure.set_layout_engine("compressed")
        _fill(axes, content)
        return _saved(figure, path)


def _saved(figure: Any, path: Path | None) -> "Figure":
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path) as scratch:
            figure.savefig(scratch)
    return figure


def _bounds(content: Map) -> np.ndarray:
    """Return the south-west and the north-east corner of the map."""
    trails = content.trails
    devices = trails.places[trails.appeared]
    points = np.concatenate([content.servers, devices, *trails.paths.values()])
    extent = np.ptp(points, axis=0).max()
    if content.radii is not None:
        # Coverage that is far wider than all the rest would shrink that to a dot.
        reach = np.minimum(content.radii, extent or np.inf)[:, None]
        points = np.concatenate([points, content.servers - reach, content.servers + reach])
    middle = (points.min(0) + points.max(0)) / 2
    sides = np.ptp(points, axis=0)
    longer = max(sides.max(), 1.0)
    sides = np.maximum(sides, _NARROWEST * longer) + 2 * _MARGIN * longer
    return np.array([middle - sides / 2, middle + sides / 2])


def _fill(axes: "Axes", content: Map) -> None:
    colors = np.full((len(content.trails.places), 4), _rgba(_DEVICE))
    if content.values is not None:
        scale = _scale(content.values[content.trails.appeared])
        colors = scale.to_rgba(content.values)
        bar = axes.figure.colorbar(scale, ax=axes, fraction=0.04, pad=0.02, aspect=30)
        bar.set_label(content.label, parse_math=False)
    legend = _draw_servers(axes, content)
    legend |= _draw_devices(axes, content, colors)
    legend |= _draw_tracks(axes, content.trails, colors)

    north, east = _bounds(content).T
    axes.set(xlim=east, ylim=north, aspect="equal")
    axes.grid(False)
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.set(xlabel="East (m)", ylabel="North (m)")
    axes.set_title(content.title)
    _add_legend(axes, legend)


def _rgba(color: str) -> tuple[float, ...]:
    from matplotlib.colors import to_rgba

    return to_rgba(color)


def _scale(values: np.ndarray) -> "ScalarMappable":
    """Spread the colours over the range of the values."""
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize

    shades = colormaps["viridis"](np.linspace(0, _PALEST, 256))
    palette = ListedColormap(shades).with_extremes(bad=_NO_VALUE)
    # A scale needs two ends, so one value alone is shown against 0, and 0 against 1.
    ends = np.unique(values[np.isfinite(values)])
    for other in 0, 1:
        if len(ends) < 2:
            ends = np.union1d(ends, [other])
    return ScalarMappable(Normalize(ends[0], ends[-1]), palette)


def _key(marker: str, color: str) -> "Artist":
    """Make a mark for the legend, whose size does not depend on the number of devices."""
    from matplotlib.lines import Line2D

    return Line2D([], [], linestyle="", marker=marker, markersize=5, color=color)


def _draw_servers(axes: "Axes", content: Map) -> dict[str, "Artist"]:
    """Draw the servers and their coverage, and return their entries in the legend."""
    from matplotlib.collections import PatchCollection
    from matplotlib.patches import Circle, Patch

    north, east = content.servers.T
    size = np.clip(_SERVER_INK / len(north), *_SERVER_SIZES)
    look: Any = {"color": _SERVER, "edgecolors": "white", "linewidths": 0.3, "zorder": 4}
    axes.scatter(east, north, size, marker="^", label="servers", **look)
    legend = {"Server": _key("^", _SERVER)}
    if content.radii is None:
        return legend
    circles = [Circle((x, y), r) for x, y, r in zip(east, north, content.radii, strict=True)]
    # All discs lie under all outlines, so that a place is shaded alike by one server or by many.
    discs = PatchCollection(circles, facecolor=_COVERED, edgecolor="none", zorder=0)
    outlines = PatchCollection(circles, facecolor="none", edgecolor=_EDGE_OF_COVERAGE, zorder=1)
    outlines.set(linewidth=0.3, label="coverage")
    axes.add_collection(discs, autolim=False)
    axes.add_collection(outlines, autolim=False)
    return legend | {"Coverage": Patch(facecolor=_COVERED, edgecolor=_EDGE_OF_COVERAGE)}


def _draw_devices(axes: "Axes", content: Map, colors: np.ndarray) -> dict[str, "Artist"]:
    """Draw the devices that are there or have left, and return their entries in the legend."""
    trails = content.trails
    size = np.clip(_DEVICE_INK / max(trails.appeared.sum(), 1), *_DEVICE_SIZES)
    key_color = _DEVICE if content.values is None else "0.2"
    legend = {}
    kinds = [
        ("Device", "devices", trails.appeared & ~trails.left, {"marker": "o", "linewidths": 0}),
        ("Where a device left", "left", trails.left, {"marker": "x", "linewidths": 0.8}),
    ]
    look: Any
    for name, label, chosen, look in kinds:
        if chosen.any():
            north, east = trails.places[chosen].T
            axes.scatter(east, north, size, colors[chosen], zorder=3, label=label, **look)
            legend[name] = _key(look["marker"], key_color)
    if content.values is not None and np.isnan(content.values[trails.appeared]).any():
        legend["No value"] = _key("o", _NO_VALUE)
    return legend


def _draw_tracks(axes: "Axes", trails: Trails, colors: np.ndarray) -> dict[str, "Artist"]:
    """Draw the ways that devices came, and return their entry in the legend."""
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    if not trails.paths:
        return {}
    lines = LineCollection([path[:, ::-1] for path in trails.paths.values()], label="tracks")
    lines.set(color=colors[list(trails.paths)], linewidth=0.6, alpha=0.6, zorder=2)
    axes.add_collection(lines, autolim=False)
    name = "Track"
    if len(trails.paths) < trails.movers:
        name = f"Tracks of {len(trails.paths)} devices"
    if trails.since:
        name += f" from slot {trails.since:,}"
    return {name: Line2D([], [], color="0.4", linewidth=0.8)}


def _add_legend(axes: "Axes", entries: dict[str, "Artist"]) -> None:
    """Put the legend under the axis, where it hides nothing, however high the map is."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.transforms import offset_copy

    # The ticks and the label of the axis take about three lines of text.
    points = 3 * FontProperties().get_size_in_points()
    below = offset_copy(axes.transAxes, axes.figure.figure, y=-points, units="points")
    columns = len(entries)
    if len("".join(entries)) > _LEGEND_LETTERS:
        columns = math.ceil(columns / 2)
    axes.legend(
        entries.values(),
        entries.keys(),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=columns,
        frameon=False,
        handlelength=1.2,
        columnspacing=1.2,
    )
