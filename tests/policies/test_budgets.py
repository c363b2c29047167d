"""What `EnergyAware`, `Local` and `Deadline` reach within a power budget."""

import numpy as np
import pytest
from worlds import LYDROO, SLOTS, arrays, small, with_energy

import todg_jax as todg


@pytest.mark.parametrize("slot", [1, 1e-3])
@pytest.mark.parametrize("name", ["Local", "EnergyAware", "Deadline"])
def test_lydroos_devices_serve_two_megabits_a_second(name, slot):
    """(0.08 W / 1e-26)^(1/3) is 200 MHz, at 100 cycles a bit."""
    keys = {"arrivals": 6, "capacity": 0, "local": LYDROO, "power_budget": 0.08}
    scenario = small(devices=1, channels=1, servers=1, types=1, slot=slot, **keys)
    arguments = {"Local": [9.0], "EnergyAware": [50 * slot, 1, 0.1 * slot], "Deadline": [20]}[name]
    result = todg.simulate(scenario, getattr(todg, name)(*arguments), slots=3000, warmup=1000)
    assert result.served_local[0] / (2000 * slot) == pytest.approx(2, rel=0.01)
    assert result.device_power[0] == pytest.approx(0.08, rel=0.02)
    assert todg.optimum(scenario) == pytest.approx(np.log1p(2 * slot), rel=0.002)


@pytest.mark.parametrize("budget", [0.02, 0.1])
@pytest.mark.optimised("runs")
def test_shares_of_the_optimum_within_a_budget_that_binds(budget):
    scenario = todg.scenario("phones", power_budget=budget)
    best = todg.optimum(scenario)
    for policy, share in (todg.EnergyAware(50.0, 1, 0.1), 0.98), (todg.Deadline(20), 0.95):
        result = todg.simulate(scenario, policy, slots=5000, warmup=1000, seeds=2)
        assert share <= result.utility.mean() / best <= 1.002
        np.testing.assert_allclose(result.device_power.max(1), budget, rtol=0.02)
        assert result.delay_max.max() <= result.delay_bound.min()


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
