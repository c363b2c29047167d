"""The bound for a deadline, against the linear program that it stands for."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog
from worlds import arrays, small

import todg_jax as todg
from todg_jax.fluid.bounds.coverage import covering_sample
from todg_jax.fluid.bounds.hindsight import Stretch, deadline_bound, dual_terms


def most_served(world, deadline):
    """Mbit per slot, with hindsight and shared slots, when the last slot leads to the first."""
    rate, kind = world["capacity"], world["device_type"]
    slots, devices, _, servers = rate.shape
    waits = [(a, b) for a in range(1, deadline) for b in range(1, deadline - a)]
    ways = itertools.product(range(slots), range(devices), range(servers), waits)
    born, device, server, wait, vm_wait = np.array([(*way, *pair) for *way, pair in ways]).T
    sent, served = (born + wait) % slots, (born + wait + vm_wait) % slots
    t, n, c, m = np.indices(rate.shape).reshape(4, -1)
    rows, limits = [], []

    def at_most(limit, flow=0.0, share=0.0):
        rows.append(np.r_[np.broadcast_to(flow, born.size), np.broadcast_to(share, rate.size)])
        limits.append(limit)

    for i, j in np.ndindex(slots, devices):
        at_most(world["arrivals"][i, j], (born == i) & (device == j))
        at_most(1, share=(t == i) & (n == j))
        if not world.get("stations"):
            at_most(1, share=(t == i) & (c == j))
        for k in range(servers):
            at_most(1, share=(t == i) & (c == j) & (m == k))
            link = -rate.ravel() * ((t == i) & (n == j) & (m == k))
            at_most(0, (sent == i) & (device == j) & (server == k), link)
    for (i, j, k), service in np.ndenumerate(world["service"]):
        at_most(service, (served == i) & (server == j) & (kind[device] == k))
    return -linprog(np.r_[-np.ones(born.size), np.zeros(rate.size)], rows, limits).fun / slots


def test_against_a_linear_program():
    deadline, rng, world = 4, np.random.default_rng(0), arrays(0, devices=4, channels=2, types=2)
    world = {key: values[:24] for key, values in world.items()}
    # Whole bursts, so that a link's rate is below what is waiting whenever anything is.
    world["arrivals"] = 1.5 * (rng.random((24, 4)) < 0.25)
    world["service"] *= rng.random((24, 2, 2)) < 0.6
    scenario = todg.Scenario.from_arrays(**world)
    scenario = scenario.replace(utility=scenario.utility.replace(alpha=0.0))
    stretch = Stretch(world["arrivals"], world["capacity"].transpose(0, 3, 2, 1), world["service"])
    exact = most_served(world, deadline)
    assert exact < 0.9 * most_served(world, deadline + 3), "the deadline binds"
    assert exact <= dual_terms(scenario, stretch, deadline)[0].mean() <= 1.02 * exact
    assert exact <= todg.optimum(scenario, deadline) <= 1.02 * exact, "a replay is covered whole"


def test_stations_against_a_linear_program():
    world = arrays(0, devices=4, channels=1, types=2)
    shared = {key: values[:24] for key, values in world.items()}
    # With less than a link's rate, the program would gain from sharing a slot, as no policy can.
    shared["arrivals"] = 1.5 * (shared["arrivals"] < 0.7)
    world = shared | {"stations": True}
    scenario = todg.Scenario.from_arrays(**world)
    scenario = scenario.replace(utility=scenario.utility.replace(alpha=0.0))
    exact = most_served(world, 3)
    assert exact > 1.2 * most_served(shared, 3), "the channels bind"
    assert exact <= deadline_bound(scenario, 3) <= 1.02 * exact


def test_it_lies_between_a_policy_and_the_optimum():
    scenario = small(arrival_scale=0.6)
    result = todg.simulate(scenario, todg.Deadline(3), slots=4000, warmup=500, seeds=4)
    bound = todg.optimum(scenario, 3)
    assert 0.8 * bound < result.utility.mean() < bound < 0.97 * todg.optimum(scenario)


def one_link(**keys):
    """With a linear utility, so that the best utility is the most that can be served."""
    sizes = {"devices": 1, "channels": 1, "servers": 1, "types": 1}
    plenty = {"arrivals": 2.0, "capacity": 2.0, "service": 9.0, "utility": {"alpha": 0}}
    return todg.scenario("paper", **sizes | plenty | keys)


def spells(mean_on, mean_off, value=1.0):
    return {"kind": "on_off", "mean_on": mean_on, "mean_off": mean_off, "process": value}


def test_the_margin_covers_a_sample_of_unlucky_links():
    for mean_on, mean_off in itertools.product([2, 5], [13, 31]):
        best = mean_on / (mean_on + mean_off)
        assert best <= deadline_bound(one_link(capacity=spells(mean_on, mean_off)), 3) < best + 0.12


@pytest.mark.parametrize("limit", ["arrivals", "service"])
def test_the_luck_of_arrivals_and_service_is_taken_out(limit):
    """With their luck left in, these spells give a bound of 0.6."""
    assert 0.5 <= deadline_bound(one_link(**{limit: spells(8, 8)}), 3) < 0.575


def test_what_a_device_computes_itself_counts():
    """The link carries 0.25 Mbit in a slot for nothing, and an eighth of a watt computes 0.5."""
    local = {"frequency": 1000, "cycles_per_bit": 1000, "kappa": 1e-27}
    scenario = one_link(capacity=0.25, local=local, power_budget=0.125)
    assert 0.75 <= deadline_bound(scenario, 3) < 0.77


@pytest.mark.parametrize(("start", "end"), [(0, 100), (50, 200), (300, 10**6)])
def test_a_scheduled_outage_does_not_lower_it(start, end):
    scenario = one_link(outages=[{"server": 0, "start": start, "end": end}])
    assert 2 <= deadline_bound(scenario, 3) < 2.05


def trace(folder, values, **keys):
    np.save(folder / "trace.npy", values)
    return {"kind": "trace", "path": folder / "trace.npy", "offsets": False, **keys}


def test_a_good_spell_counts_wherever_it_lies_in_a_record(tmp_path):
    for start in 0, 700, 1500:
        values = np.zeros(1536)
        values[start : start + 24] = 1
        repeated = one_link(capacity=trace(tmp_path, values))
        replayed = todg.Scenario.from_arrays(**repeated.to_arrays(len(values)))
        for scenario in repeated, replayed.replace(utility=repeated.utility):
            assert 1 <= deadline_bound(scenario, 3) / values.mean() < 1.5


class Dawn(todg.Process):
    def maximum(self):
        return 1.0

    def sample(self, state, cells):
        return 1.0 * (cells.slot > 10_000)


def test_it_is_left_out_where_no_sample_can_stand_for_the_world(tmp_path):
    fading = {"kind": "rayleigh", "bandwidth": 1, "snr_db": 5, "cap": 4, "correlation": 0.999}
    (tmp_path / "places.csv").write_text("x,y\n0,0\n")
    places = dict.fromkeys(["server_file", "device_file"], tmp_path / "places.csv")
    worlds = {
        "slow outages": one_link(outages={"mean_up": 3000, "mean_down": 3000}),
        "rare bursts": one_link(arrivals=spells(2, 500)),
        "rare tasks": one_link(arrivals={"kind": "poisson", "rate": 1e-3, "size": 9, "cap": 4}),
        "slow limits": one_link(send_limit=spells(400, 400)),
        "rare coincidences": one_link(arrivals=spells(2, 40), capacity=spells(2, 40)),
        "short slots": one_link(slot=1e-3, arrivals=spells(5, 15)),
        "slow fading": one_link(capacity=fading),
        "frozen fading": one_link(capacity=fading | {"correlation": 1}),
        "movement": one_link(positions=places | {"radius": 50, "speed": 0.01}),
        "a process of the user's": one_link(capacity=Dawn()),
        "a long trace": one_link(capacity=trace(tmp_path, np.arange(9000.0))),
        "a trace that ends": one_link(capacity=trace(tmp_path, np.arange(99.0), end="hold")),
        "few offsets": one_link(capacity=trace(tmp_path, np.arange(500.0), offsets=True)),
    }
    assert [name for name, world in worlds.items() if covering_sample(world, 3)] == []
    assert todg.optimum(worlds["rare bursts"], 3) == todg.optimum(worlds["rare bursts"])


@pytest.mark.parametrize(
    "name", ["paper", "channel_limited", "bursty", "fading", "trace", "phones"]
)
def test_the_packaged_scenarios_have_a_bound_of_their_own(name):
    assert covering_sample(todg.scenario(name), 5)


def test_oversize_input_is_refused():
    assert deadline_bound(one_link(), 2000) == np.inf
    huge = todg.scenario("paper", devices=10**6, channels=100, servers=20)
    for scenario, deadline in (huge, None), (huge, 5), (one_link(), 10**8):
        with pytest.raises(ValueError, match="GiB of memory"):
            todg.optimum(scenario, deadline)


@pytest.mark.parametrize("deadline", [0, 4.5, "ten", np.nan])
def test_bad_deadlines(deadline):
    with pytest.raises(ValueError, match="deadline"):
        todg.optimum(small(), deadline)
