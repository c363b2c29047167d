"""That policies keep a power budget, and what they reach within it."""

import jax
import numpy as np
import pytest
import reference
from worlds import LYDROO, SLOTS, arrays, small, with_energy

import todg_jax as todg
from todg_jax.engine.job import make_job, seed_range
from todg_jax.engine.placement import run_jobs
from todg_jax.engine.sharing import sharing


@pytest.mark.parametrize("slot", [1, 1e-3])
@pytest.mark.parametrize("name", ["Local", "EnergyAware", "Deadline", "Expiry"])
def test_lydroos_devices_serve_two_megabits_a_second(name, slot):
    """(0.08 W / 1e-26)^(1/3) is 200 MHz, at 100 cycles a bit."""
    keys = {"arrivals": 6, "capacity": 0, "local": LYDROO, "power_budget": 0.08}
    scenario = small(devices=1, channels=1, servers=1, types=1, slot=slot, **keys)
    arguments = {"Local": [9.0], "EnergyAware": [50 * slot, 1, 0.1 * slot]}.get(name, [20])
    result = todg.simulate(scenario, getattr(todg, name)(*arguments), slots=3000, warmup=1000)
    assert result.served_local[0] / (2000 * slot) == pytest.approx(2, rel=0.01)
    assert result.device_power[0] == pytest.approx(0.08, rel=0.02)
    assert todg.optimum(scenario) == pytest.approx(np.log1p(2 * slot), rel=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [0.02, 0.1])
@pytest.mark.optimised("runs")
def test_shares_of_the_optimum_within_a_budget_that_binds(budget):
    scenario = todg.scenario("phones", power_budget=budget)
    best = todg.optimum(scenario)
    shares = (
        (todg.EnergyAware(50.0, 1, 0.1), 0.98),
        (todg.Deadline(20), 0.95),
        (todg.Expiry(20), 0.95),
    )
    for policy, share in shares:
        result = todg.simulate(scenario, policy, slots=5000, warmup=1000, seeds=2)
        assert share <= result.utility.mean() / best <= 1.002
        np.testing.assert_allclose(result.device_power.max(1), budget, rtol=0.02)
        assert result.delay_max.max() <= result.delay_bound.min()


@pytest.mark.slow
@pytest.mark.optimised("runs")
def test_deadline_keeps_the_budget_with_short_slots_and_gigabit_links():
    scenario = todg.scenario("phones", slot=1e-3, capacity_scale=100, power_budget=0.002)
    result = todg.simulate(scenario, todg.Deadline(20), slots=20_000, warmup=5000, seeds=2)
    assert 0.93 <= result.utility.mean() / todg.optimum(scenario) <= 1.005
    assert result.device_power.max() == pytest.approx(0.002, rel=0.02)


@pytest.mark.parametrize("budget", [0.0, 0.01, 5.0])
def test_todgs_bounds_hold_for_energy_aware(x64, budget):
    for seed in range(4):
        world = with_energy(arrays(seed, load=3, rough=True), budget=budget)
        scenario, policy = todg.Scenario.from_arrays(**world), todg.EnergyAware(2.0, 1 + seed, 0.4)
        result = todg.simulate(
            scenario, policy, slots=SLOTS, record=True, matcher="hungarian", percentiles=True
        )
        most = policy.queue_bounds(scenario)
        assert (result.history.backlog[0] <= most.device + 1e-5).all()
        assert (result.history.server_backlog[0] <= most.server + 1e-5).all()
        assert result.delay_max <= result.delay_bound
        assert (result.energy == 0) == (budget == 0)
        assert policy.utility_gap(scenario) > todg.TODG(2.0, 1 + seed, 0.4).utility_gap(scenario)


def test_without_energy_keys_energy_aware_is_todg():
    own, published = (
        todg.simulate(small(), kind(5.0, 2, 0.2), slots=SLOTS)
        for kind in (todg.EnergyAware, todg.TODG)
    )
    np.testing.assert_allclose(own.device_served, published.device_served, rtol=1e-6)


def spendthrift():
    """A `Learned` that thinks all data is worth thousands of times its utility."""
    weights = {name: table.copy() for name, table in todg.Learned(10).weights.items()}
    weights["output"][0, 0] = 8.0
    return todg.Learned(10, weights=weights)


@pytest.mark.parametrize(
    "policy",
    [todg.EnergyAware(20.0, 1, 0.4), todg.Deadline(10), todg.Expiry(10), spendthrift()],
    ids=lambda policy: type(policy).__name__,
)
def test_no_stretch_of_a_run_overspends(policy):
    """Watts are counted by the independent simulator. A quiet spell lets the devices save."""
    for seed, (budget, slot) in enumerate([(0.15, 0.5), (0.02, 60), (1e-3, 1e-3), (1e-7, 0.5)]):
        world = with_energy(arrays(seed, load=3, rough=seed == 1), slot, budget)
        world["arrivals"][40:100] = 0
        scenario = todg.Scenario.from_arrays(**world)
        history = todg.simulate(scenario, policy, slots=SLOTS, record=True).history
        channel, server, sent, local = (
            np.asarray(getattr(history, name)[0]) for name in ("channel", "server", "sent", "local")
        )
        rates = world["capacity"][np.arange(SLOTS)[:, None], np.arange(9), channel, server]
        watts = np.array(list(map(reference.Hardware(world).watts, local, sent, rates)))
        # In slots of budget, from slot 0 and from the thriftiest earlier slot.
        over = np.cumsum(watts / budget - 1, 0)
        stretch = over - np.minimum.accumulate(over, 0)
        assert over.max() <= 0.01
        assert 5 < stretch.max() <= 0.05 * 500


def test_energy_aware_keeps_its_delay_while_it_can_pay_for_little_of_a_link(x64):
    """A delay queue that was credited with the link's whole rate would never force a drop."""
    world = with_energy(arrays(0, load=0.01), budget=1e-5)
    world["arrivals"][5:] = 0
    world["local"]["frequency"] *= 0
    scenario = todg.Scenario.from_arrays(**world)
    policy = todg.EnergyAware(2.0, 1, 0.1)
    result = todg.simulate(
        scenario, policy, slots=SLOTS, record=True, matcher="hungarian", percentiles=True
    )
    credited = np.diff(result.history.state.device[0], axis=0) - 0.1
    moved = (result.history.sent + result.history.dropped)[0, :-1]
    busy = result.history.backlog[0, 1:] > result.history.arrivals[0, :-1] + 1e-9
    assert (busy & (result.history.sent[0, :-1] > 0)).any()
    np.testing.assert_allclose(-credited[busy], moved[busy], atol=1e-9)


@pytest.mark.slow
@pytest.mark.optimised("runs")
def test_a_shared_program_spends_the_same_to_the_last_bit():
    keys = {"local": LYDROO | {"cycles_per_bit": 1000}, "transmit_power": 0.2, "power_budget": 0.02}
    worlds = small(**keys), small(devices=40, channels=19, servers=5, types=6, **keys)
    jobs = [make_job(world, todg.Deadline(9), seed_range(0, 3), slots=400) for world in worlds]
    shared = sharing(jobs)[0]
    assert shared.program.shared_shape == (48, 19, 5, 6)
    jax.tree.map(np.testing.assert_array_equal, *run_jobs([jobs[0], shared], "serial"))
