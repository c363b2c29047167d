"""Servers with channels of their own, and links to only the nearest of them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment
from worlds import SLOTS, arrays, assert_same

import todg_jax as todg

TOWN = {"devices": 24, "servers": 6, "channels_per_server": 2}
STREETS = {"area": [900, 600], "radius": 280, "speed": 25}


def town(**keys):
    return todg.scenario("city", **TOWN | {"positions": STREETS} | keys)


def side_by_side(parts):
    """Join networks of one server each. No device has a link to the server of another."""
    world = {
        "arrivals": np.concatenate([part["arrivals"] for part in parts], 1),
        "service": np.concatenate([part["service"] for part in parts], 1),
        "device_type": np.concatenate([part["device_type"] for part in parts]),
    }
    links = np.concatenate([part["capacity"] for part in parts], 1)
    home = np.repeat(np.eye(len(parts)), len(parts[0]["device_type"]), 0)
    return todg.Scenario.from_arrays(**world, capacity=links * home[:, None], stations=True)


def isolated():
    parts = [arrays(seed, channels=2, servers=1, load=0.3 + seed) for seed in range(3)]
    for part in parts:
        # TODG's drops follow the fastest link of the whole network.
        part["capacity"][0, 0, 0] = 1
    return parts


@pytest.mark.parametrize("delta", [1, 4])
def test_isolated_stations_add_up_to_separate_networks(x64, delta):
    parts = isolated()
    alone = [reference.todg(part, 5, delta, 0.1) for part in parts]
    policy = todg.TODG(5, delta, 0.1)
    result = todg.simulate(side_by_side(parts), policy, slots=SLOTS, matcher="hungarian")
    totals = "utility", "arrived", "served", "dropped_device", "dropped_server", "backlog"
    expected = {name: sum(each[name] for each in alone) for name in totals}
    expected |= {name: max(each[name] for each in alone) for name in ("delay_max", "delay_bound")}
    expected["device_served"] = np.concatenate([each["device_served"] for each in alone])
    assert_same(result, expected)


@pytest.mark.optimised("optimum")
def test_the_optimum_of_isolated_stations_adds_up():
    parts = isolated()
    alone = sum(todg.optimum(todg.Scenario.from_arrays(**part)) for part in parts)
    # Each is an upper bound, found by a descent that ends a little above the least one.
    assert todg.optimum(side_by_side(parts)) == pytest.approx(alone, rel=0.006)


@functools.cache
def recorded_walk(backend):
    """Return a run of TODG in the town, and that run's world as arrays."""
    scenario = town()
    options = {"slots": SLOTS, "record": True, "backend": backend}
    return todg.simulate(scenario, todg.TODG(5, 1, 0.3), **options), scenario.to_arrays(SLOTS)


@pytest.mark.usefixtures("one_device")
def test_each_slot_has_the_best_matching_of_the_links_in_reach(backend):
    result, world = recorded_walk(backend)
    past = jax.tree.map(lambda values: np.asarray(values[0]), result.history)
    vm_backlog = past.server_backlog[:, :, world["device_type"]].swapaxes(1, 2)
    pressure = (past.backlog + past.state.device)[..., None] - vm_backlog
    weights = np.maximum(pressure[:, :, None] * world["capacity"], 0)
    for table, channel, server in zip(weights, past.channel, past.server, strict=True):
        (sending,) = np.nonzero(server >= 0)
        assert len({*zip(channel[sending], server[sending], strict=True)}) == len(sending)
        flat = table.reshape(len(table), -1)
        best = flat[linear_sum_assignment(flat, maximize=True)].sum()
        assert table[sending, channel[sending], server[sending]].sum() >= best * (1 - 1e-3)
    assert (past.server >= 0).sum(1).max() == 12, "every channel of every station is used"
    assert 0 < result.delay_max[0] <= result.delay_bound[0] < np.inf


def test_each_station_takes_the_longest_queues_that_choose_it():
    _, world = recorded_walk("serial")
    result = todg.simulate(town(), todg.Greedy(1e3, longest=True), slots=SLOTS, record=True)
    past = jax.tree.map(lambda values: np.asarray(values[0]), result.history)
    loads = past.server_backlog[:, :, world["device_type"]].swapaxes(1, 2)
    loads = np.where(world["capacity"].any(2), loads, np.inf)
    contests = 0
    for backlog, load, server in zip(past.backlog, loads, past.server, strict=True):
        (sending,) = np.nonzero(server >= 0)
        assert_allclose(load[sending, server[sending]], load[sending].min(1), atol=1e-5)
        # A device whose servers tie may have chosen any of them.
        is_best = load <= load.min(1, keepdims=True) + 1e-5
        for device in np.flatnonzero((server < 0) & (is_best.sum(1) == 1)):
            winners = backlog[server == load[device].argmin()]
            assert len(winners) == TOWN["channels_per_server"]
            assert winners.min() >= backlog[device] * (1 - 1e-5)
            contests += 1
    assert contests > SLOTS


class Distances(todg.Measure):
    """Counts what differs from a plain search for each device's nearest servers."""

    combine = "sum"
    everywhere: jax.Array

    def sample(self, slot):
        seen = slot.seen
        servers = range(seen.network.servers)
        distance = jnp.asarray(self.everywhere)[seen.slot]
        wanted = (distance <= jnp.sort(distance, 0)[2]) & (distance <= STREETS["radius"])
        reached = jnp.stack([seen.reaches(server) for server in servers])
        return jnp.stack([(reached != wanted).sum(), wanted.sum()])


class Watching(todg.Policy):
    """Keeps the distances to all servers in its state."""

    def init(self, network):
        return jnp.zeros((network.servers, network.devices))

    def weight(self, state, seen, server, rate):
        return rate

    def update(self, state, seen, link, decision, flows):
        return jnp.stack([seen.distance_to(server) for server in range(len(state))])


def test_a_device_reaches_its_nearest_servers_within_the_radius():
    unlimited = town(positions=STREETS | {"nearest": None})
    everywhere = todg.simulate(unlimited, Watching(), slots=61, record=True).history.state[0, 1:]
    wrong, links = todg.simulate(
        town(), todg.TODG(), slots=60, measures=[Distances(everywhere)]
    ).distances[0]
    assert wrong == 0
    assert 24 * 60 < links < (everywhere <= STREETS["radius"]).sum()


class Indexing(todg.TODG):
    """TODG's weight, written as if `server` were always one number."""

    def weight(self, state, seen, server, rate):
        queued = seen.server_backlog[server, jnp.array(seen.network.device_type)]
        return rate * (seen.backlog + state.device - queued)


def test_a_policy_that_takes_the_server_for_a_number_gets_the_same_results():
    expected, _ = recorded_walk("serial")
    result = todg.simulate(town(), Indexing(5, 1, 0.3), slots=SLOTS)
    assert_allclose(result.device_served, expected.device_served, 1e-5)


@pytest.mark.usefixtures("one_device")
def test_a_large_city_agrees_with_the_plain_simulator(x64, backend):
    """Over 256 devices the serial ledger is sparse. Fading, energy and deadlines meet it here."""
    rng = np.random.default_rng(0)
    slot = 1e-3
    deadlines = rng.integers(2, 12, 270)
    scenario = town(
        devices=270,
        slot=slot,
        positions=STREETS | {"speed": 25 / slot},
        arrivals={"kind": "uniform", "low": 0, "high": 300},
        capacity={"kind": "rayleigh", "bandwidth": 1000, "snr_db": 5, "cap": 3000},
        service={"kind": "uniform", "low": 200, "high": 1200},
        local={"frequency": 1000, "cycles_per_bit": 20, "kappa": 1e-27},
        transmit_power=0.5,
        deadline=(slot * (deadlines + 0.5)).tolist(),
    )
    options = {"slots": 50, "record": True, "percentiles": True, "backend": backend}
    result = todg.simulate(scenario, todg.Deadline(10, delta=2), **options)
    fifo = reference.replay(scenario.to_arrays(50), result.history)
    assert_same(result, fifo.measures() | fifo.punctuality(deadlines))
    assert result.delay_max[0] == 10
    assert 0 < result.served_local[0] < result.served[0]
    assert 0.1 < result.on_time[0] < 0.9 * result.served[0] / result.arrived[0]


def test_channels_per_server_replaces_the_channels_of_a_base_and_back():
    own = todg.scenario("paper", channels_per_server=2)
    shared = todg.scenario("city", channels=7)
    assert_array_equal([own.stations, own.channels, shared.stations, shared.channels], [1, 2, 0, 7])


@pytest.mark.slow
def test_deadline_does_not_count_on_rivals_that_are_out_of_reach():
    """With few channels at many stations, that made it ignore its links and lose to `Expiry`."""
    keys = {"devices": 150, "servers": 25, "channels_per_server": 3}
    scenario = town(**keys, positions={"area": [1000, 1000], "radius": 200})
    deadline, expiry = (
        todg.simulate(scenario, policy, slots=300, warmup=100).utility[0]
        for policy in (todg.Deadline(10), todg.Expiry(10))
    )
    assert deadline > expiry
