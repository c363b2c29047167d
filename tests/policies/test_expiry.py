import numpy as np
import pytest
import reference
from scipy.optimize import linear_sum_assignment
from worlds import SLOTS, arrays, assert_same, small

import todg_jax as todg


@pytest.mark.parametrize("seed", range(6))
def test_it_follows_its_rules_and_no_data_is_late(x64, seed):
    rng = np.random.default_rng(seed)
    world = arrays(seed, load=[0.2, 1, 4][seed % 3], rough=True)
    kind = world["device_type"]
    deadlines = rng.integers(3, 6 + 5 * seed, 9)
    avoidance = [0.04, 3.0][seed % 2]
    policy = todg.Expiry(deadlines, avoidance=avoidance, server_share=seed / 5)
    options = {"record": True, "percentiles": True, "matcher": "hungarian"}
    result = todg.simulate(todg.Scenario.from_arrays(**world), policy, slots=SLOTS, **options)
    fifo = reference.replay(world, result.history)
    assert (fifo.worst <= deadlines).all() and (fifo.worst == deadlines).any()
    assert_same(result, fifo.measures())

    channels, servers, backlogs, vm_backlogs = (
        np.asarray(getattr(result.history, name)[0])
        for name in ("channel", "server", "backlog", "server_backlog")
    )
    for t in range(SLOTS):
        load = (vm_backlogs[t] / world["service"].max(0))[:, kind].T
        sendable = np.minimum(world["capacity"][t], backlogs[t][:, None, None])
        weights = sendable / (1 + avoidance * load[:, None])
        best = weights.max(2)
        chosen = weights[np.arange(9), channels[t], servers[t]][servers[t] >= 0]
        assert chosen.sum() == pytest.approx(best[linear_sum_assignment(-best)].sum())


@pytest.mark.parametrize(("share", "at_vm"), [(0.0, 1), (0.3, 3), (0.5, 5), (1.0, 9)])
def test_the_deadline_is_split_by_the_share(share, at_vm):
    """Nothing is served, and only device 0 can send. So each queue holds its wait's arrivals."""
    world = arrays(0)
    world["arrivals"][:] = 1
    world["capacity"][:] = 0
    world["capacity"][:, 0, :, 0] = 1
    world["service"][:] = 0
    policy = todg.Expiry(11, server_share=share)
    result = todg.simulate(todg.Scenario.from_arrays(**world), policy, slots=SLOTS, record=True)
    assert result.history.server_backlog[0, -1, 0, 0] == at_vm
    assert result.history.backlog[0, -1, 1] == 10 - at_vm


def test_it_acts_alike_in_any_unit():
    """A power of two changes no digit."""
    usual, brief = (
        todg.simulate(small(slot=slot), todg.Expiry(10), slots=SLOTS) for slot in (1, 2**-10)
    )
    np.testing.assert_allclose(brief.device_served * 2**10, usual.device_served, rtol=1e-5)


@pytest.mark.optimised("runs")
def test_its_defaults_are_a_strong_baseline():
    scenario = todg.scenario("paper")
    result = todg.simulate(scenario, todg.Expiry(10), slots=2500, warmup=500, seeds=2)
    assert result.utility.mean() >= 0.96 * 9.405


@pytest.mark.parametrize(
    "keys",
    [
        {"deadline": 2},
        {"avoidance": -1},
        {"avoidance": [1, 2]},
        {"server_share": 1.5},
        {"delta": 0},
    ],
    ids=str,
)
def test_bad_arguments_are_named(keys):
    with pytest.raises(ValueError, match=next(iter(keys))):
        todg.Expiry(**{"deadline": 10} | keys)
