"""Distances on the globe, devices that come and go, and files that share a clock."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import todg_jax as todg
from todg_jax.backends.serial import kernel
from todg_jax.world.draws import first_draws

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

EARTH = 6_371_000
MAST = pd.DataFrame({"x": [0], "y": [0]})


def network(servers, devices, slot=1.0, **positions):
    positions |= {"server_file": servers, "device_file": devices}
    keys = {"channels": 1, "arrivals": 1, "capacity": 1, "service": 1}
    return todg.scenario(keys, slot=slot, positions=positions)


@jax.jit
def over_slots(world, slots):
    return jax.vmap(lambda slot: first_draws(world, np.uint32(0), slot))(slots)


def haversine(servers, devices):
    lat, lon = np.radians(servers).T[:, :, None]
    other_lat, other_lon = np.radians(devices).T
    across = np.cos(lat) * np.cos(other_lat) * np.sin((lon - other_lon) / 2) ** 2
    return 2 * EARTH * np.arcsin(np.sqrt(np.sin((lat - other_lat) / 2) ** 2 + across).clip(0, 1))


def degrees(points, **columns):
    return pd.DataFrame({"lat": points[:, 0], "lon": (points[:, 1] + 180) % 360 - 180, **columns})


@pytest.mark.parametrize(
    "sites",
    [
        [(-37.81, 144.96), (-37.82, 144.97), (-37.8, 144.95)],
        [(22.5, 114.0), (31.2, 121.4), (47.3, 87.6)],
        [(-16.8, 179.99999), (-16.8, -179.99), (-18.1, 178.4)],
        [(89.99, 0), (89.99, 180), (89.95, 77)],
        [(78.2, 15.6), (-77.8, 166.7), (0, -60)],
        [(0, 0), (0, 0.001), (0, 180)],
    ],
)
@pytest.mark.parametrize("moving", [False, True])
def test_distances_are_those_of_the_great_circle(sites, moving):
    """Each device is 2 m from one server, and as far as half the Earth from the others."""
    sites = np.array(sites, float)
    users = sites + 1.8e-5
    devices = degrees(users)
    if moving:
        step = np.array([1e-4, 0])
        ends = np.concatenate([users - step, users + step])
        devices = degrees(ends, id=[0, 1, 2] * 2, time=[0] * 3 + [2] * 3)
    for first in range(3):
        servers = np.roll(sites, first, axis=0)
        world = network(degrees(servers), devices)
        found = over_slots(world, np.arange(2)).distance[1, :, 0]
        assert_allclose(found, haversine(servers, users), rtol=0.005)
    assert not list(kernel._obstacles(jax.make_jaxpr(first_draws)(world, np.uint32(0)).jaxpr))


def test_metres_over_a_wide_region_keep_short_distances():
    sites = pd.DataFrame({"x": [0, 4_000_000.1], "y": 0})
    world = network(sites, pd.DataFrame({"x": [4_000_001.2], "y": 0}), speed=0)
    assert_allclose(over_slots(world, np.arange(2)).distance[1, 1], 1.1, rtol=1e-4)


def test_reach_is_judged_on_the_ground_far_from_the_middle_of_the_map():
    sites = np.array([(0.0, -50), (0, 50)])
    users = degrees(sites + np.array([(0.0044, 0), (0.0046, 0)]))
    with pytest.warns(UserWarning, match="no server can reach 1 of the 2"):
        network(degrees(sites), users, radius=500)


def trip(*times):
    return pd.DataFrame({"time": times, "id": "car", "x": 10, "y": 0})


def presence(world):
    """Return each device's slots with arrivals, and check that it has links in just those."""
    draws = over_slots(world, np.arange(8))
    assert (draws.reachable[:, 0] == (draws.arrivals > 0)).all()
    return [np.flatnonzero(device).tolist() for device in draws.arrivals.T]


def test_a_device_is_absent_before_and_after_its_track():
    cars = pd.concat([trip(0, 0.002), trip(0.0025, 0.004, 0.0055).assign(id="van")])
    world = network(MAST, [cars, MAST], slot=0.001, end="leave")
    assert presence(world) == [[0, 1, 2], [3, 4, 5], list(range(8))]


@pytest.mark.parametrize(
    "written",
    [
        lambda seconds: seconds + 30,
        lambda seconds: (seconds + 1_700_000_000.1) * 1000,
        lambda seconds: pd.Timestamp("2020-05-01 23:59:59.9") + pd.to_timedelta(seconds, unit="s"),
        lambda seconds: pd.to_timedelta(seconds + 9, unit="s"),
    ],
)
def test_files_share_a_clock(written):
    files = [trip(*written(np.array(seconds))) for seconds in ([0.3, 0.6], [0, 0.1], [0.2, 0.3])]
    shared = network(MAST, files, slot=0.1, end="leave")
    assert presence(shared) == [[3, 4, 5, 6], [0, 1], [2, 3]]
    apart = network(MAST, files, slot=0.1, end="leave", clock="own")
    assert presence(apart) == [[0, 1, 2, 3], [0, 1], [0, 1]]
    assert network(MAST, files, slot=0.1).layout.period == 4
    assert network(MAST, files, slot=0.1, clock="shared").layout.period == 7


def test_clocks_that_do_not_fit_together():
    with pytest.warns(UserWarning, match="start up to 86,400 s apart.*clock: own"):
        network(MAST, [trip(0, 5), trip(86_400, 86_405)], end="leave")
    days = [trip(f"0{day}/02/2020 10:00:00", f"0{day}/02/2020 10:00:05") for day in (1, 3)]
    with pytest.raises(ValueError, match="day or the month first; give time_format"):
        network(MAST, days, end="leave")


def test_a_speed_does_not_take_tracks_apart_in_silence():
    with pytest.warns(UserWarning, match="with a speed each row is a device; give speed: null"):
        assert network(MAST, trip(0, 1, 2), speed=1).devices == 3
    assert network(MAST, trip(0, 1, 2), speed=1, time=False).devices == 3


def test_an_absent_device_has_none_of_its_listed_tasks():
    tasks = pd.DataFrame({"time": [0, 1, 5], "device": 0, "size": 1, "cycles_per_bit": 1})
    positions = {"server_file": MAST, "device_file": trip(0, 2), "end": "leave"}
    with pytest.warns(UserWarning, match="1 tasks of absent devices"):
        world = todg.scenario(
            "tang", devices=1, servers=1, tasks={"path": tasks}, positions=positions
        )
    assert world.tasks.born.tolist() == [0, 10]
