"""The share of the data that is served within the scenario's deadlines."""

import numpy as np
import pytest
import reference
from worlds import SLOTS, arrays, assert_same, small

import todg_jax as todg


@pytest.mark.usefixtures("one_device")
def test_on_time_agrees_with_the_plain_simulator(x64, backend):
    for seed in range(6):
        world = arrays(seed, load=0.4, rough=seed % 2)
        deadlines = np.random.default_rng(seed).integers(1, 25, 9)
        scenario = todg.Scenario.from_arrays(**world).replace(deadline=tuple(deadlines.tolist()))
        options = {"slots": SLOTS, "warmup": 7 * seed, "record": True, "backend": backend}
        result = todg.simulate(scenario, todg.TODG(5, 2, 0.1), **options)
        fifo = reference.replay(world, result.history, warmup=7 * seed)
        assert_same(result, fifo.punctuality(deadlines))
        assert 0 < result.on_time[0] < result.served[0] / result.arrived[0]
        assert "on_time" in result.to_frame() and not result.own_measures()


@pytest.mark.parametrize(("deadline", "share"), [(31, 0), (50, 0), (51, 1)])
def test_a_deadline_beyond_the_window_is_still_judged(deadline, share):
    """The data waits 25 slots in each queue, so a window of 32 can follow it. Its delay is 51."""
    world = arrays(0)
    slots = np.arange(SLOTS)
    world["arrivals"][1:] = 0
    world["arrivals"][0] = [0.01] + [0] * 8
    world["capacity"][slots != 25] = 0
    world["service"][slots != 50] = 0
    scenario = todg.Scenario.from_arrays(**world).replace(deadline=(deadline,) * 9)
    result = todg.simulate(scenario, todg.TODG(1000.0), slots=60, window=32)
    assert result.delay_max[0] == 51
    assert result.on_time[0] == pytest.approx(share, abs=1e-6)


def test_without_a_deadline_the_error_names_the_key():
    result = todg.simulate(small(), todg.TODG(), slots=9)
    with pytest.raises(AttributeError, match="states a deadline"):
        _ = result.on_time


def test_a_measure_of_the_users_keeps_the_name():
    class OnTime(todg.Measure):
        def sample(self, slot):
            return 7.0

    result = todg.simulate(small(deadline=5), todg.TODG(), slots=9, measures=[OnTime()])
    assert result.on_time[0] == pytest.approx(7)
    assert result.own_measures() == ["on_time"]
