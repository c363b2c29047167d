"""Layouts without files: a grid of servers, devices at random, and random waypoint."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial import KDTree

import todg_jax as todg
from todg_jax.backends.serial import kernel
from todg_jax.fluid.bounds.coverage import covering_sample
from todg_jax.fluid.bounds.sampling import hides_rare_slots
from todg_jax.specs.areas import grid
from todg_jax.world.draws import first_draws, next_draws

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DEVICES = 4000
WALK = {"area": [2000, 1000], "motion": "waypoint"}


def city(devices=DEVICES, slot=1.0, types=1, **positions):
    keys = {"devices": devices, "channels": 1, "slot": slot, "types": types}
    if "server_file" not in positions:
        keys["servers"] = 2
    return todg.scenario(keys, arrivals=1, capacity=1, service=1, positions=positions)


@functools.partial(jax.jit, static_argnames="looks")
def watch(world, seed=0, first=0, between=1, looks=2):
    """Return each device's (north, east) in `looks` slots, so many slots apart."""

    def look(draws, _):
        later = lax.fori_loop(0, between, lambda _, draws: next_draws(world, draws), draws)
        return later, draws.positions.on_map

    return lax.scan(look, first_draws(world, seed, first), length=looks)[1]


@pytest.mark.parametrize("sides", [(1000, 2000), (1000, 1000), (5000, 100), (0, 3000)])
def test_the_grid_covers_the_area_for_any_count(sides):
    points = np.random.default_rng(0).random((2000, 2)) * sides
    for count in [*range(1, 40), 97, 500]:
        servers = grid(count, np.array(sides, float))
        assert len(np.unique(servers, axis=0)) == count
        assert_allclose(servers.mean(0), np.divide(sides, 2))
        # Square cells, or a single line of them where the area is too narrow for that.
        short = min(*sides, np.sqrt(np.prod(sides) / count))
        long = max(max(sides) / count, short)
        assert KDTree(servers).query(points)[0].max() < 1.3 * np.hypot(short, long) / 2


def test_the_area_is_width_by_height():
    assert city(area=[2000, 1000]).layout.servers.tolist() == [[500, 500], [500, 1500]]


def test_each_seed_places_the_devices_anew_and_they_stay():
    world = city(area=[2000, 1000])
    one, later = watch(world, 1)
    other, _ = watch(world, 2)
    assert not world.layout.moves
    assert_array_equal(one, later)
    assert_array_equal(one, watch(world, 1, first=99)[0])
    assert abs(np.corrcoef(one[:, 0], other[:, 0])[0, 1]) < 0.05
    assert abs(np.corrcoef(*one.T)[0, 1]) < 0.05
    for shares in (one / np.array([1000, 2000])).T:
        assert stats.kstest(shares, "uniform").pvalue > 0.001


@pytest.mark.parametrize(("first", "later"), [(0, 30), (2**31 - 2**21, 5)])
def test_waypoints_on_a_road_have_the_known_density(first, later):
    """On a line the density is 6x(1 - x) (Bettstetter, Resta and Santi, 2003).

    It takes so many devices to tell that from a start on legs that are not weighted by length.
    """
    world = city(50_000, **WALK | {"area": [2000, 0]}, speed=30)
    for points in watch(world, 0, first, later):
        assert stats.kstest(points[:, 1] / 2000, stats.beta(2, 2).cdf).pvalue > 0.001


@pytest.mark.parametrize("speed", [30, 5000, 1e20])
def test_waypoints_in_an_area_are_steady_from_the_start(speed):
    """The steady state is a uniform point of a leg, with legs weighted by their length."""
    rng = np.random.default_rng(0)
    ends = rng.random((2, 200_000, 2)) * [1000, 2000]
    lengths = np.hypot(*(ends[1] - ends[0]).T)
    expected = ends[0] + rng.random((len(lengths), 1)) * (ends[1] - ends[0])
    expected = rng.choice(expected, 50_000, p=lengths / lengths.sum())
    for points in watch(city(**WALK, speed=speed), 0, 0, 15):
        from_middle = [np.hypot(*(each - np.array([500, 1000])).T) for each in (points, expected)]
        assert stats.ks_2samp(*from_middle).pvalue > 0.001


@pytest.mark.parametrize("first", [0, 10**9])
def test_devices_keep_their_speed_and_turn_once_in_a_mean_leg(first):
    """The mean leg in a unit square is 0.5214."""
    world = city(**WALK | {"area": 1000}, speed=[0, 20], types=2)
    path = np.asarray(watch(world, 0, first, looks=40))
    still, steps = np.split(np.hypot(*np.diff(path, axis=0).T), 2)
    assert world.layout.moves and not still.any()
    assert steps.max() < 20.001
    turned = steps < 19.999
    assert turned.mean() == pytest.approx(20 / 521.4, rel=0.04)
    assert turned[:, :5].mean() == pytest.approx(20 / 521.4, rel=0.12)


def test_the_route_is_the_same_at_any_length_of_slot():
    """A step of 1.4 mm is only ten times the rounding of a position."""
    coarse = watch(city(3, slot=500.0, **WALK, speed=1.4), between=1, looks=4)
    fine = watch(city(3, slot=0.001, **WALK, speed=1.4), between=500_000, looks=4)
    assert np.abs(np.diff(coarse, axis=0)).max() > 300
    assert_allclose(fine, coarse, atol=0.01)


@pytest.mark.parametrize(("area", "speed"), [([2000, 1000], 5000), ([2000, 0], 300)])
def test_a_fixed_number_of_turns_gives_the_same_walk(area, speed):
    world = city(**WALK | {"area": area}, speed=speed)
    fixed = world.for_compilation()
    program = jax.make_jaxpr(next_draws)(fixed, jax.eval_shape(first_draws, fixed, np.uint32(0)))
    assert "while" not in str(program)
    assert_allclose(watch(fixed, 0, 0, 15), watch(world, 0, 0, 15), atol=0.01)


def test_the_slope_by_speed_is_that_of_differences():
    def east(speed):
        world = city(3, **WALK, speed=speed)
        draws = first_draws(world, np.uint32(0))
        draws, _ = lax.scan(lambda draws, _: (next_draws(world, draws), None), draws, length=100)
        return draws.positions.on_map[:, 1].sum()

    slope = jax.jit(jax.value_and_grad(east))
    difference = float(slope(20.01)[0] - slope(19.99)[0]) / 0.02
    assert float(slope(20.0)[1]) == pytest.approx(difference, rel=0.01)


def test_a_walk_fits_in_the_serial_kernel():
    world = city(20_000, **WALK, speed=1.4)
    program = jax.make_jaxpr(lambda seed: next_draws(world, first_draws(world, seed)))(np.uint32(0))
    assert not list(kernel._obstacles(program.jaxpr))


@pytest.mark.parametrize(
    ("sites", "keys", "low", "high"),
    [
        ({"x": [100, 900], "y": [50, 450]}, {}, [0, 0], [400, 800]),
        ({"x": [100, 900], "y": [50, 450]}, {"area": [2000, 1000]}, [-50, -100], [950, 1900]),
        ({"x": [-2, 900], "y": [50, 450]}, {"area": [2000, 1000]}, [-50, 2], [950, 2002]),
        ({"x": [691_000], "y": [5_334_000]}, {"area": [2000, 1000]}, [-500, -1000], [500, 1000]),
        ({"lat": [60.0], "lon": [179.999]}, {"area": 500, "speed": 70}, [-250, -250], [250, 250]),
    ],
)
def test_random_devices_around_a_file_of_servers(sites, keys, low, high):
    points = watch(city(server_file=pd.DataFrame(sites), **keys), between=9)[1]
    assert_allclose([points.min(0), points.max(0)], [low, high], atol=5)


def test_devices_from_a_file_set_out_from_their_places_under_a_grid():
    users = pd.DataFrame({"x": [0, 2000, 30], "y": [0, 1000, 40]})
    world = city(3, device_file=users, motion="waypoint", speed=5)
    assert world.layout.servers.tolist() == [[500, 500], [500, 1500]]
    start, after = watch(world)
    assert_array_equal(start, users[["y", "x"]])
    assert_allclose(np.hypot(*(after - start).T), 5, rtol=1e-4)
    assert np.hypot(*(watch(world, first=1000)[0] - start).T).min() > 20


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"radius": 300}, "area is missing"),
        ({"area": [1, 2, 3]}, r"\[width, height\]"),
        ({"area": 0}, "a side above 0"),
        ({"area": [-1, 2]}, "at least 0"),
        (WALK, "motion needs a speed"),
        ({"area": 10, "end": "leave"}, "leave needs a device_file with tracks"),
        ({"server_file": pd.DataFrame({"x": [0], "y": [0]})}, "area is missing"),
        (
            {"device_file": pd.DataFrame({"x": [0, 900], "y": [0, 0]}), "area": 10, "speed": 1},
            "does not hold the devices",
        ),
    ],
)
def test_bad_keys(keys, message):
    with pytest.raises(ValueError, match=message):
        city(2, **keys)


def test_the_optimum_knows_that_a_few_seeds_miss_some_places():
    world = city(2, area=1000, radius=100)
    assert covering_sample(world, deadline=5) is None
    assert hides_rare_slots(world)
