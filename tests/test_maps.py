"""`draw_map`, read back from the figure that it returns."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax import lax
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from worlds import small

import todg_jax as todg
from todg_jax.tasks.result import Result as TaskResult
from todg_jax.world.draws import first_draws, next_draws

SITES = pd.DataFrame({"x": [0, 400], "y": [0, 100]})
DRIVES = pd.DataFrame(
    [
        (0, "a", 0, 0),
        (4, "a", 40, 0),
        (6, "a", 40, 60),
        (2, "b", 100, 10),
        (12, "b", 200, 10),
        (10, "c", 0, 90),
        (12, "c", 20, 90),
    ],
    columns=["time", "id", "x", "y"],
)


def town(**positions):
    return small(positions={"area": [600, 300], "radius": 200} | positions)


def road(end):
    return small(devices=3, positions={"server_file": SITES, "device_file": DRIVES, "end": end})


def parts(figure):
    return {each.get_label(): each for each in figure.axes[0].collections}


def legend(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def values_shown(figure):
    """Read each device's value from its colour and the colour bar. Grey gives NaN."""
    (bar,) = [each for each in figure.axes[1].collections if each.get_array() is not None]
    levels = np.linspace(bar.norm.vmin, bar.norm.vmax, 1000)
    misses = np.abs(parts(figure)["devices"].get_facecolors()[:, None] - bar.to_rgba(levels)).sum(2)
    return np.where(misses.min(1) < 0.01, levels[misses.argmin(1)], np.nan)


def made_up(kind, devices=9, **measures):
    """A result for the seeds 5 and 6, with zeros for all but the given measures."""
    values = {name: np.zeros(2) for name in kind.always_measured()}
    values |= {name: np.zeros((2, devices)) for name in values if name.startswith("device_")}
    fields = {name: measures.pop(name, zeros) for name, zeros in values.items()}
    return kind(
        asked=measures, seed=np.array([5, 6]), fault=np.zeros(2, int), history=None, **fields
    )


@pytest.mark.parametrize(("motion", "slots"), [("bounce", 160), ("waypoint", 200_000)])
def test_devices_are_where_the_run_of_that_seed_has_them(motion, slots):
    def step(draws, _):
        return next_draws(world, draws), draws.positions.on_map[:, ::-1]

    world = town(motion=motion, speed=[0, 1.4, 30])
    run = jax.jit(lambda seed: lax.scan(step, first_draws(world, seed), length=slots)[1])
    walked = np.asarray(run(np.uint32(6)))
    figure = todg.draw_map(world, made_up(todg.Result), seed=6, slots=slots)
    assert_allclose(parts(figure)["devices"].get_offsets(), walked[-1], atol=0.01)
    # Six trails at 30 m a slot would fill the map, so each has 2,000 m.
    assert legend(figure)[-1] == f"Track from slot {slots - 68:,}"
    for device, trail in enumerate(parts(figure)["tracks"].get_segments(), 3):
        assert_allclose(np.unique(trail[:, 0]), np.unique(walked[-68:, device, 0]), atol=0.01)


def test_servers_and_coverage_are_in_metres_on_equal_axes(tmp_path):
    figure = todg.draw_map(town(), path=tmp_path / "new" / "map.svg")
    assert parts(figure)["servers"].get_offsets().tolist() == [[150, 150], [450, 150]]
    circle = parts(figure)["coverage"].get_paths()[1].get_extents()
    assert_allclose(circle.bounds, [250, -50, 400, 400])
    assert figure.axes[0].get_aspect() == 1
    assert legend(figure) == ["Server", "Coverage", "Device"]
    assert "<svg" in (tmp_path / "new" / "map.svg").read_text()


def test_devices_that_have_left_or_not_set_out():
    figure = todg.draw_map(road("leave"), slots=9)
    assert parts(figure)["devices"].get_offsets().tolist() == [[160, 10]]
    assert parts(figure)["left"].get_offsets().tolist() == [[40, 60]]
    tracks = [each.tolist() for each in parts(figure)["tracks"].get_segments()]
    assert tracks == [[[0, 0], [40, 0], [40, 60]], [[100, 10], [160, 10]]]
    assert figure.axes[0].get_title() == "Slot 8 (8 s)\nNot yet on the map: 1 of 3 devices"
    assert "coverage" not in parts(figure)


@pytest.mark.parametrize(("end", "slots"), [("hold", None), ("hold", 99), ("wrap", 28)])
def test_recorded_devices_are_where_the_run_has_them(end, slots):
    world = road(end)
    expected = jax.jit(world.layout.positions)(0, (slots or 13) - 1)[:, ::-1]
    figure = todg.draw_map(world, slots=slots)
    assert_allclose(parts(figure)["devices"].get_offsets(), expected, atol=1e-4)


def test_a_measure_colours_the_devices_and_labels_the_bar():
    served = np.arange(18.0).reshape(2, 9) ** 2
    result = made_up(todg.Result, device_served=served, own=-served)
    for keys, expected, label in [
        ({}, served[0], "Served (Mbit)"),
        ({"seed": 6, "color": "own"}, -served[1], "own"),
        ({"seed": 6, "color": served / 2, "label": "$ a_b_c $"}, served[1] / 2, "$ a_b_c $"),
    ]:
        figure = Figure()
        assert todg.draw_map(town(), result, ax=figure.add_subplot(), **keys) is figure
        assert_allclose(values_shown(figure), expected, atol=0.01 * np.ptp(expected))
        assert figure.axes[1].get_ylabel() == label
    figure.draw_without_rendering()


def test_a_device_without_tasks_has_no_success_rate():
    world = todg.scenario("tang", devices=9, positions={"area": 100})
    arrived = np.tile(np.arange(9), (2, 1))
    result = made_up(TaskResult, device_arrived=arrived, device_success_rate=arrived / 8)
    figure = todg.draw_map(world, result)
    assert_array_equal(np.isnan(values_shown(figure)), arrived[0] == 0)
    assert figure.axes[1].get_ylabel() == "Share finished in time"
    assert "No value" in legend(figure)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"scenario": small()}, "has no positions"),
        ({"color": "utility"}, "choose one of device_served, device_power, own,"),
        ({"color": "type_served"}, "not a measure with a value for each device"),
        ({"color": "device_delay_max"}, "percentiles=True"),
        ({"color": "device_served", "result": None}, "pass the result"),
        ({"color": [1, 2]}, r"shape \(9,\) or \(2, 9\), got shape \(2,\)"),
        ({"color": ["red"] * 9}, "or numbers"),
        ({"seed": 0}, "5 to 6"),
        ({"slots": 0}, "slots must be a whole number"),
        ({"path": "map.txt"}, r"\.pdf, \.svg, \.png"),
        ({"result": "map.png"}, "as path="),
        ({"result": made_up(todg.Result, devices=4)}, "has 4 devices"),
        ({"result": made_up(TaskResult)}, "not of the fluid model"),
    ],
)
def test_bad_arguments(keys, message):
    result = made_up(todg.Result, own=np.ones((2, 9)), type_served=np.ones((2, 9)))
    with pytest.raises(ValueError, match=message):
        todg.draw_map(**{"scenario": town(), "result": result} | keys)
