"""Every built-in policy keeps what it promises, in seeded random worlds where features meet.

The worlds of one family differ only in their numbers, so they share their compiled programs.
"""

import functools

import numpy as np
import pytest
from worlds import small

import todg_jax as todg

DEADLINE = 8
WORLDS = range(3)
IGNORE_BUDGETS = ("TODG", "SCA", "Greedy")
KEEP_BUDGETS = ("EnergyAware", "Local", "Deadline", "Expiry", "Learned")
KEEP_DEADLINES = ("Deadline", "Expiry", "Learned")


def energy(rng, slot):
    """Processors and radios that could draw many times the budgets."""
    local = {"frequency": 1000, "cycles_per_bit": rng.uniform(2e3, 6e3) * slot, "kappa": 1e-27}
    budgets = 10 ** rng.uniform(-2.3, -1, 9)
    return {"slot": slot, "local": local, "transmit_power": 0.5, "power_budget": budgets}


def phones(rng):
    """Energy, fading, slow spells of load, and random outages."""
    slot = 10.0 ** rng.integers(-3, 1)
    load = {"kind": "uniform", "high": rng.uniform(1, 3) / slot}
    spells = {"mean_on": rng.uniform(20, 90) * slot, "mean_off": rng.uniform(20, 90) * slot}
    fading = {"snr_db": rng.uniform(0, 10), "correlation": rng.uniform(0.5, 0.99)}
    return small(
        arrivals={"kind": "on_off", "process": load, **spells},
        capacity={"kind": "rayleigh", "bandwidth": 0.4 / slot, "cap": 2 / slot, **fading},
        service={"low": 0.1 / slot, "high": rng.uniform(0.3, 1) / slot},
        outages={"mean_up": 200 * slot, "mean_down": rng.uniform(5, 40) * slot},
        **energy(rng, slot),
    )


def early_outages(rng):
    """Servers that all go down early, and are up for ever after."""
    down = {"start": rng.integers(10, 60), "end": rng.integers(150, 250)}
    return small(outages=[{"server": server, **down} for server in (0, 1)])


def recorded(rng):
    """Links that follow a trace with one good spell."""
    rates = np.full(6000, 0.001)
    start = 1000 * rng.integers(5)
    rates[start : start + 80] = rng.uniform(0.5, 1)
    return small(capacity={"kind": "trace", "path": rates, "offsets": False})


@functools.cache
def world(family, seed):
    return family(np.random.default_rng(seed))


def policy(name, seed):
    rng = np.random.default_rng(seed)
    if name == "Learned":
        shapes = {key: table.shape for key, table in todg.Learned(DEADLINE).weights.items()}
        weights = {key: rng.normal(0, 2, shape) for key, shape in shapes.items()}
        return todg.Learned(DEADLINE, weights=weights)
    if name in KEEP_DEADLINES:
        return getattr(todg, name)(DEADLINE)
    return getattr(todg, name)(rng.uniform(3, 30))


def compiled_for_long_runs(name):
    """These policies' programs serve the test of the bounds too."""
    return pytest.param(name, marks=pytest.mark.optimised("runs"))


@pytest.mark.filterwarnings("ignore:.*breaks the power_budget", "ignore:.*served nothing")
@pytest.mark.parametrize("name", [*IGNORE_BUDGETS, *map(compiled_for_long_runs, KEEP_BUDGETS)])
def test_data_is_conserved_and_deadlines_and_budgets_are_kept(name):
    for seed in WORLDS:
        scenario = world(phones, seed)
        warmup = 1 + 150 * seed
        run = functools.partial(todg.simulate, scenario, policy(name, seed), seeds=4)
        before = run(slots=warmup)
        result = run(slots=warmup + 500, warmup=warmup)
        left = result.served + result.dropped_device + result.dropped_server + result.backlog
        np.testing.assert_allclose(left, before.backlog + result.arrived, rtol=1e-4)
        assert result.served.min() > 0
        assert (result.delay_max <= result.delay_bound).all()
        if name in KEEP_DEADLINES:
            assert result.delay_max.max() <= DEADLINE
        if name in KEEP_BUDGETS:
            assert (result.device_power <= 1.05 * scenario.power_budget).all()


@functools.cache
def bound(family, seed, deadline):
    return todg.optimum(world(family, seed), deadline)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("family", "name"),
    [*((phones, name) for name in KEEP_BUDGETS), (early_outages, "Expiry"), (recorded, "Expiry")],
)
def test_no_utility_is_above_a_bound(family, name):
    for seed in WORLDS:
        result = todg.simulate(world(family, seed), policy(name, seed), slots=6000, seeds=4)
        deadline = DEADLINE if name in KEEP_DEADLINES else None
        # The bounds are for the long run, and four such runs scatter by about 1%.
        assert 0 < result.utility.mean() <= 1.02 * bound(family, seed, deadline)
