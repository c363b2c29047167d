import numpy as np
import pytest
import reference
from worlds import SLOTS, arrays, assert_same, small

import todg_jax as todg


@pytest.mark.parametrize("seed", range(12))
def test_no_data_is_late_in_an_independent_ledger(x64, backend, seed):
    rng, world = np.random.default_rng(seed), arrays(seed, load=[0.2, 1, 4][seed % 3], rough=True)
    deadlines = rng.integers(3, 6 + 3 * seed, 9)
    policy = todg.Deadline(deadlines, 1 + seed % 4)
    result = todg.simulate(
        todg.Scenario.from_arrays(**world),
        policy,
        slots=SLOTS,
        record=True,
        percentiles=True,
        backend=backend,
    )
    fifo = reference.replay(world, result.history)
    assert fifo.served.sum() > 0
    assert (fifo.worst <= deadlines).all()
    assert_same(result, fifo.measures())


@pytest.mark.slow
@pytest.mark.optimised("runs")
def test_no_data_is_late_in_long_float32_runs():
    scenario = todg.scenario(
        "bursty", devices=9, channels=4, outages={"mean_up": 60, "mean_down": 40}
    )
    for deadline in 3, 4, 11, 150:
        result = todg.simulate(scenario, todg.Deadline(deadline), slots=50_000, seeds=2)
        assert result.delay_max.tolist() == result.delay_bound.tolist() == [deadline] * 2


@pytest.mark.parametrize(("deadline", "share"), [(10, 0.995), (5, 0.98)])
@pytest.mark.optimised("runs")
def test_utility_on_the_paper_scenario(deadline, share):
    result = todg.simulate(
        todg.scenario("paper"), todg.Deadline(deadline), slots=4500, warmup=500, seeds=8
    )
    assert result.utility.mean() >= share * 9.405


@pytest.mark.slow
def test_a_network_three_times_as_large_does_as_well():
    scenario = todg.scenario("paper", devices=135, channels=60, servers=9)
    result = todg.simulate(scenario, todg.Deadline(5), slots=500, warmup=200)
    assert result.utility.mean() >= 0.97 * 3 * 9.405


def test_it_maximises_the_scenarios_own_utility():
    """Two VMs of 0.6 for weights 1, 1.5 and 2: equal slopes w / (1 + x) give x = 0, 0.37, 0.83."""
    scenario = small(devices=3, types=1, arrivals=1.5, service=0.6, utility={"weight": [1, 1.5, 2]})
    result = todg.simulate(scenario, todg.Deadline(100), slots=5000, warmup=1000)
    np.testing.assert_allclose(result.device_served[0] / 4000, [0, 0.371, 0.829], atol=0.05)


def test_no_data_is_late_while_the_split_moves(x64):
    """Quiet spells give the devices most of the deadline, and bursts then hand it back."""
    world = arrays(1, load=0.05)
    world["arrivals"][100::20] *= 200
    world["capacity"][90:] *= np.arange(90, SLOTS)[:, None, None, None] % 9 == 0
    world["service"][90:] /= 10
    scenario = todg.Scenario.from_arrays(**world)
    for deadline in 6, 8, 11:
        policy = todg.Deadline(np.full(9, deadline))
        result = todg.simulate(scenario, policy, slots=SLOTS, record=True, percentiles=True)
        promised = np.diff(result.history.state.split.promised[0], axis=0)
        assert promised.min() < 0 < promised.max()
        assert reference.replay(world, result.history).worst.max() == deadline


@pytest.mark.parametrize(
    "scales", [{"capacity_scale": 1000}, {"capacity_scale": 30}, {"arrival_scale": 1 / 30}], ids=str
)
@pytest.mark.optimised("runs")
def test_no_type_starves_and_a_looser_deadline_costs_nothing(scales):
    scenario = todg.scenario("channel_limited", slot=1e-3, **scales)
    for deadline in 10, 20, 50, 300:
        result = todg.simulate(scenario, todg.Deadline(deadline), slots=3000, warmup=1000, seeds=2)
        load = 15e-3 * np.array([0.9, 0.5, 0.2]) * scales.get("arrival_scale", 1)
        most = np.minimum(load, 3e-3 * np.array([1, 1.5, 2]))
        assert (result.type_served.mean(0) / 2000 > 0.97 * most).all()


@pytest.mark.parametrize("deadline", [2, 4.5, -1, np.nan, "ten"])
def test_bad_deadlines(deadline):
    with pytest.raises(ValueError, match="deadline"):
        todg.Deadline(deadline)
