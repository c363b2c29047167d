"""The world's draws, against closed forms and SciPy."""

import jax
import numpy as np
import pytest
from scipy import stats
from worlds import small

import todg_jax as todg
from todg_jax.fluid.network import network_of
from todg_jax.world.noise import Noise, threefry

FADING = {"bandwidth": 2, "snr_db": 10, "cap": 1000}


@pytest.mark.parametrize(
    ("rounds", "word", "expected"),
    [
        (13, 0, "531c7e4f 39491ee5 2c855a92 3d6abf9a"),
        (13, 0xFFFFFFFF, "c4189358 1c9cc83a d5881c67 6a0a89e0"),
        (20, 0, "9c6ca96a e17eae66 fc10ecd4 5256a7d8"),
    ],
)
def test_threefry_gives_random123s_known_answers(rounds, word, expected):
    words = (np.uint32(word),) * 4
    assert " ".join(f"{int(x):08x}" for x in threefry(words, words, rounds)) == expected


@pytest.mark.optimised
def test_uniform_draws_are_independent_everywhere():
    scenario = small(servers=6)
    world, other = scenario.to_arrays(3000), scenario.to_arrays(3000, seed=1)
    capacity = world["capacity"].reshape(3000, -1)
    assert stats.kstest(capacity.ravel(), "uniform").pvalue > 1e-3
    series = [
        capacity,
        np.roll(capacity, 1, 0),
        other["capacity"],
        world["arrivals"],
        world["service"],
    ]
    correlation = np.corrcoef(np.hstack([x.reshape(3000, -1) for x in series]).T)
    assert abs(correlation - np.eye(len(correlation))).max() < 5.5 / np.sqrt(3000)
    np.testing.assert_array_equal(scenario.to_arrays(10)["capacity"], world["capacity"][:10])


@pytest.mark.optimised
def test_capped_poisson_in_half_second_slots():
    scenario = small(
        slot=0.5, arrivals={"kind": "poisson", "rate": [1, 8, 400], "size": 0.25, "cap": 210}
    )
    counts = scenario.to_arrays(4000)["arrivals"] / 0.25
    for kind, mean in enumerate([0.5, 4, 200]):
        found = np.bincount(counts[:, 3 * kind : 3 * kind + 3].astype(int).ravel(), minlength=211)
        expected = np.append(stats.poisson.cdf(np.arange(210), mean), 1)
        assert abs(np.cumsum(found) / 12000 - expected).max() < 0.015
    assert counts.max() * 0.25 == network_of(scenario).arrival_max.max() == 52.5


@pytest.mark.optimised
def test_on_off_spells():
    arrivals = {"kind": "on_off", "process": 2, "mean_on": 2, "mean_off": 6}
    on = small(slot=0.5, arrivals=arrivals).to_arrays(20_000)["arrivals"]
    assert set(np.unique(on)) == {0, 1}
    assert on.mean() == pytest.approx(0.25, abs=0.01)
    assert on.sum() / (np.diff(on, axis=0) < 0).sum() == pytest.approx(4, rel=0.03)


@pytest.mark.parametrize("k", [0, 4])
def test_fading_power_and_its_correlation(k):
    capacity = {"kind": "rician", "k_factor": k, "correlation": 0.8, **FADING}
    power = (2 ** (small(capacity=capacity).to_arrays(3000)["capacity"] / 2) - 1) / 10
    law = stats.ncx2(2, 2 * k, scale=0.5 / (k + 1)) if k else stats.expon()
    assert stats.kstest(power[::25].ravel(), law.cdf).pvalue > 1e-3
    lagged = np.corrcoef(power[1:].ravel(), power[:-1].ravel())[0, 1]
    assert lagged == pytest.approx((0.8**2 + 2 * k * 0.8) / (1 + 2 * k), abs=0.01)


@pytest.fixture
def places(tmp_path):
    """Servers 2 km apart at latitude 60, and devices 100 m, 400 m and 1 km from the first."""
    metre = 1 / 111_195
    (tmp_path / "s.csv").write_text(f"lat,lon\n60,10\n60,{10 + 4000 * metre}\n")
    (tmp_path / "d.csv").write_text(
        f"lat,lon\n{60 + 100 * metre},10\n60,{10 + 800 * metre}\n60,{10 + 2000 * metre}\n"
    )
    return {"server_file": tmp_path / "s.csv", "device_file": tmp_path / "d.csv", "radius": 500}


def test_path_loss_and_coverage(places):
    capacity = {"kind": "rician", "k_factor": 1e12, "path_loss": 2, **FADING}
    with pytest.warns(UserWarning, match="no server can reach 1 of the 3 devices"):
        scenario = small(devices=3, positions=places, capacity=capacity)
    rates = scenario.to_arrays(2)["capacity"][0, :, 0]
    np.testing.assert_allclose(
        rates, [[2 * np.log2(11), 0], [2 * np.log2(1 + 10 / 16), 0], [0, 0]], rtol=1e-3
    )


def test_devices_move_at_their_speed_and_stay_in_the_area(places):
    layout = small(devices=3, slot=2, positions=places | {"speed": [0, 5, 20]}).layout
    path = jax.vmap(lambda slot: layout.positions(np.uint32(1), slot))(np.arange(500))
    np.testing.assert_allclose(
        np.median(np.linalg.norm(np.diff(path, axis=0), axis=2), 0), [0, 10, 40], atol=0.1
    )
    assert (path >= -0.01).all() and (path <= np.array([100.1, 2000.1])).all()


@pytest.mark.optimised
def test_outages_stop_a_servers_links_and_vms():
    world = small(slot=2, outages=[{"server": 1, "start": 10, "end": 20}]).to_arrays(12)
    down = (np.arange(12)[:, None] // 5 == 1) & [False, True]
    np.testing.assert_array_equal(world["service"].max(2) == 0, down)
    np.testing.assert_array_equal(world["capacity"].max((1, 2)) == 0, down)
    random = small(outages={"mean_up": 30, "mean_down": 10}).to_arrays(20_000)["service"]
    assert (random == 0).mean() == pytest.approx(0.25, abs=0.03)


def test_a_mixed_world_replays_exactly(places, tmp_path):
    """Covers every way of drawing links: all at once, a server at a time, and the held ones."""
    (tmp_path / "rate.csv").write_text("rate\n0.2\n0.9\n0.5\n0.7\n0.1\n")
    trace = {"kind": "trace", "path": tmp_path / "rate.csv"}
    bursts = {
        "kind": "on_off",
        "mean_on": 9,
        "mean_off": 3,
        "process": {"kind": "uniform", "high": 1},
    }
    scenario = small(
        devices=3,
        positions=places | {"radius": 1700, "speed": 30},
        arrivals=[trace, 0.3, bursts],
        capacity=[
            {"kind": "rayleigh", "correlation": 0.9, "path_loss": 2, **FADING},
            trace,
            bursts,
        ],
        service=[{"kind": "poisson", "rate": 3, "size": 0.1, "cap": 6}, trace, 0.4],
        send_limit={"kind": "uniform", "low": 0.5, "high": 3},
        outages={"mean_up": 20, "mean_down": 5},
    )
    policy = todg.TODG(1000.0, 3)
    live = todg.simulate(scenario, policy, slots=100, seed=2)
    again = todg.simulate(
        todg.Scenario.from_arrays(**scenario.to_arrays(100, 2)), policy, slots=100
    )
    assert (live.device_served > 1).all()
    np.testing.assert_allclose(live.device_served, again.device_served, rtol=1e-4)
    np.testing.assert_array_equal(live.delay_max, again.delay_max)


@pytest.mark.optimised
def test_an_event_can_be_rarer_than_a_draws_resolution():
    """A cell that draws the least of 2^24 values would make any chance happen."""
    noise = Noise(np.uint32(0), 0, np.int32(0))
    shape = (2**25,)
    least = jax.jit(lambda: (noise.uniform(shape, 1) == 0).sum())()
    count = jax.jit(lambda p: noise.happens(shape, 1, p).sum())
    counts = [count(p) for p in (1e-12, 2.0**-24, 1e-4)]
    assert least > 0 and counts[:2] == [0, least]
    assert counts[2] == pytest.approx(2**25 * 1e-4, rel=0.06)


def test_a_poisson_cap_that_cuts_the_load_is_warned_of():
    with pytest.warns(UserWarning, match="arrivals.cap.* cuts 37% of the load"):
        small(arrivals={"kind": "poisson", "rate": 1, "size": 1, "cap": 1})
