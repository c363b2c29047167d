"""The public `draw_map`: from a scenario and a result to what a map shows."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from todg_jax._checks import is_traced, whole
from todg_jax.core.model import model_of
from todg_jax.core.result import BaseResult
from todg_jax.engine import devices
from todg_jax.plots.map import Map, draw
from todg_jax.world.globe import scale_at
from todg_jax.world.layout import Layout, Points
from todg_jax.world.trails import Trails, trails_of
from todg_jax.world.world import World

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_AROUND_THE_EARTH = 4e7
"""A radius of so many metres is no limit."""
_LAST_SEED = 2**32 - 1


def draw_map(
    scenario: World,
    result: BaseResult | None = None,
    *,
    color: str | ArrayLike | None = None,
    label: str | None = None,
    slots: int | None = None,
    seed: int | None = None,
    path: str | os.PathLike | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw the servers, their coverage, the devices and their tracks, as one run had them.

    Each device is drawn where it is in the last of the slots, or where it left. One that has not
    set out by then is left out. At most 300 tracks are drawn, and those of devices with a `speed`
    are cut to their last stretch if they would fill the map. The legend says when that is so.

    Args:
        scenario: A scenario of either model that has `positions`.
        result: What `simulate` returned for this scenario. Its measures colour the devices.
        color: The name of a measure that has a value for each device, or an array (N,) of your
            own, in which NaN is no value. With a result, an array may have a row for each seed,
            and the default is `device_served`, or `device_success_rate` for whole tasks.
        label: The text beside the colour bar. By default it is the measure's name and unit.
        slots: How many slots to follow the devices for, usually those of the run. By default,
            tracks from a file are drawn whole, and other devices are drawn where they start.
        seed: The run to draw. By default it is the result's first, or else 0.
        path: A file to save the map in, which ends in .pdf, .svg or .png.
        ax: The matplotlib axes to draw in. By default the map gets a figure of its own.

    Returns:
        The matplotlib figure. Its axes are in metres, from the corner of the `area`, or from the
        first place in the scenario's files.

    >>> import todg_jax as todg
    >>> town = todg.scenario("paper", devices=3, positions={"area": 500, "radius": 150})
    >>> figure = draw_map(town, color=[0.2, 0.9, 0.5], label="Charge of the battery")
    >>> figure.axes[0].get_title()
    'Seed 0'
    """
    model_of(scenario)
    if is_traced((scenario, result, color)):
        raise ValueError("draw_map cannot run under jit, vmap or grad; call it with their results")
    layout = scenario.layout
    if layout is None:
        raise ValueError(
            "this scenario has no positions to draw; give it some, as in "
            "todg_jax.scenario(name, positions={'area': 1000, 'radius': 300})"
        )
    file = _checked_path(path)
    if result is not None:
        _require_result_of(scenario, result)
    seed = _checked_seed(seed, result)
    if slots is None:
        slots = max(layout.period, 1)
    slots = whole("slots", slots)
    values, caption = _colors(color, result, seed, scenario.devices)
    with devices.off_gpus():
        trails = trails_of(layout, scenario.devices, seed, slots)
    servers = np.asarray(Points(layout.servers, layout.server_rest).on_map)
    title = _title(scenario, trails, seed, slots, is_of_a_run=result is not None)
    if label is not None:
        caption = str(label)
    return draw(Map(servers, _radii(layout), trails, title, values, caption), file, ax)


def _checked_path(path: str | os.PathLike | None) -> Path | None:
    from todg_jax.plots.picture import SUFFIXES

    if path is None:
        return None
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in SUFFIXES:
        raise ValueError(f"path must end in one of {', '.join(SUFFIXES)}, got {path!r:.60}")
    return Path(path).expanduser()


def _require_result_of(scenario: World, result: object) -> None:
    """Refuse what cannot have come from a plain simulation of this scenario."""
    if not isinstance(result, BaseResult):
        raise ValueError(
            f"result must come from todg_jax.simulate, got a {type(result).__name__}; pass an "
            "array of your own as color=, and a file's name as path="
        )
    model = model_of(scenario)
    if not isinstance(result, model.result_type):
        raise ValueError(f"the result is not of {model.name}; pass the scenario that was simulated")
    if np.ndim(result.seed) != 1:
        raise ValueError("draw_map needs one row of seeds; index the axes that vmap has added")
    result.check()
    count = np.shape(getattr(result, _usual_measure(result)))[1]
    if count != scenario.devices:
        raise ValueError(
            f"the result has {count} devices and the scenario {scenario.devices}; pass the "
            "scenario that was simulated"
        )


def _checked_seed(seed: int | None, result: BaseResult | None) -> int:
    if result is None:
        return whole("seed", seed or 0, 0, _LAST_SEED)
    seeds = np.asarray(result.seed).tolist()
    if seed is None:
        return seeds[0]
    seed = whole("seed", seed, 0, _LAST_SEED)
    if seed not in seeds:
        raise ValueError(f"seed must be one of the result's, {seeds[0]} to {seeds[-1]}, got {seed}")
    return seed


def _usual_measure(result: BaseResult) -> str:
    """Name each device's part of the model's score, or else of its work."""
    name = f"device_{result.catalogue.score}"
    if name in result.measures():
        return name
    return f"device_{result.catalogue.work}"


def _colors(
    color: str | ArrayLike | None, result: BaseResult | None, seed: int, count: int
) -> tuple[np.ndarray | None, str]:
    """Return the number that colours each device, and what it is."""
    if result is None:
        if isinstance(color, str):
            raise ValueError(f"color={color!r} names a measure, so pass the result of simulate too")
        if color is None:
            return None, ""
        return _numbers(color, [(count,)]), ""
    run = np.asarray(result.seed).tolist().index(seed)
    if color is None:
        color = _usual_measure(result)
    if isinstance(color, str):
        return _measure(result, color, run, count)
    values = _numbers(color, [(count,), (len(result.seed), count)])
    if values.ndim == 2:
        values = values[run]
    return values, ""


def _numbers(color: ArrayLike, shapes: list[tuple[int, ...]]) -> np.ndarray:
    """Check an array of the user's. Whatever is not a finite number becomes NaN, for no value."""
    wanted = f"color must be a measure's name, or numbers of shape {' or '.join(map(str, shapes))}"
    try:
        values: np.ndarray = np.ma.asarray(color, float).filled(np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"{wanted}, got {color!r:.60}") from None
    if values.shape not in shapes:
        raise ValueError(f"{wanted}, got shape {values.shape}")
    return np.where(np.isfinite(values), values, np.nan)


def _measure(result: BaseResult, name: str, run: int, count: int) -> tuple[np.ndarray, str]:
    """Return one run's measure for each device, and its caption."""
    measures = result.measures()
    own = [each for each in result.own_measures() if np.shape(measures[each])[1:] == (count,)]
    built_in = [each for each in measures if each not in result.own_measures()]
    names = [each for each in built_in if each.startswith("device_")] + own
    if name in result.on_request() and name.startswith("device_") and name not in names:
        raise ValueError(f"{name} is measured only with simulate(percentiles=True)")
    if name not in names:
        raise ValueError(
            f"color={name!r} is not a measure with a value for each device; choose one of "
            f"{', '.join(names)}, or pass an array"
        )
    values = _numbers(measures[name][run], [(count,)])
    quantity = result.catalogue.find(name)
    if name in own or quantity is None:
        return values, name
    # A device without tasks has no success rate, and one that was never served has no delay.
    needed = result.catalogue.needed_for(name)
    if needed in measures:
        values = np.where(np.asarray(measures[needed][run]) > 0, values, np.nan)
    return values, quantity.caption


def _radii(layout: Layout) -> np.ndarray | None:
    """Return the radius of each server's coverage as it is on the map, if it has a limit."""
    if np.min(layout.radius) >= _AROUND_THE_EARTH:
        return None
    radii = np.full(len(layout.servers), layout.radius)
    if layout.curved:
        return radii * scale_at(np.asarray(layout.servers))
    return radii


def _title(scenario: World, trails: Trails, seed: int, slots: int, is_of_a_run: bool) -> str:
    """Say which run and which moment the map shows, and how many devices it leaves out."""
    assert scenario.layout is not None
    parts = []
    if is_of_a_run or scenario.layout.is_random:
        parts.append(f"seed {seed}")
    if scenario.layout.moves:
        seconds = (slots - 1) * float(np.asarray(scenario.slot_seconds))
        parts.append(f"slot {slots - 1:,} ({seconds:,.6g} s)")
    title = ", ".join(parts).capitalize()
    absent = (~trails.appeared).sum()
    if absent:
        title += f"\nNot yet on the map: {absent:,} of {scenario.devices:,} devices"
    return title
