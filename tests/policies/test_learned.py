import jax
import numpy as np
import pytest
import reference
from worlds import SLOTS, arrays, assert_same, with_energy

import todg_jax as todg
from todg_jax.fluid.utility import Utility


def random_weights(rng, size):
    return {name: rng.normal(0, size, x.shape) for name, x in todg.Learned(5).weights.items()}


@pytest.mark.parametrize(("backend", "energy"), [("serial", False), ("batched", True)])
def test_no_data_is_late_whatever_the_weights(x64, backend, energy):
    for seed in range(10):
        rng, world = (
            np.random.default_rng(seed),
            arrays(seed, load=10 ** (seed / 4 - 1), rough=True),
        )
        world, deadlines = with_energy(world) if energy else world, rng.integers(3, 6 + 3 * seed, 9)
        weights = random_weights(rng, [0.1, 1, 10, 1e6, 1e20][seed % 5])
        result = todg.simulate(
            todg.Scenario.from_arrays(**world),
            todg.Learned(deadlines, 1 + seed % 3, weights=weights),
            **{"slots": SLOTS, "record": True, "percentiles": True, "backend": backend},
        )
        fifo = reference.replay(world, result.history)
        assert fifo.served.sum() > 0 and (fifo.worst <= deadlines).all()
        assert_same(result, fifo.measures())


def test_untrained_it_acts_as_deadline_does(x64):
    def channels(policy):
        scenario, options = todg.Scenario.from_arrays(**arrays(0)), {"percentiles": True}
        return todg.simulate(scenario, policy, slots=SLOTS, record=True, **options).history.channel

    for deadline in np.full((2, 9), [[4], [9]]):
        expected = channels(todg.Deadline(deadline))
        np.testing.assert_array_equal(channels(todg.Learned(deadline)), expected)
    other = todg.Learned(deadline, weights=random_weights(np.random.default_rng(0), 0.1))
    assert (channels(other) != expected).any()


def test_what_it_sees_has_no_unit(x64):
    """With a linear utility, a world in kbit is the same world. Powers of two round alike."""
    policy = todg.Learned(np.full(9, 6), weights=random_weights(np.random.default_rng(1), 0.5))

    def run(unit):
        world = arrays(0)
        amounts = {name: unit * world[name] for name in ("arrivals", "capacity", "service")}
        scenario = todg.Scenario.from_arrays(**world | amounts).replace(utility=Utility(alpha=0.0))
        return todg.simulate(scenario, policy, slots=SLOTS, record=True, percentiles=True)

    plain, scaled = run(1.0), run(2.0**-10)
    jax.tree.map(
        np.testing.assert_allclose, plain.history.state.memory[2], scaled.history.state.memory[2]
    )
    assert plain.served == pytest.approx(1024 * scaled.served)


@pytest.mark.parametrize("weights", [3, {"hidden": np.zeros(3)}, "nowhere.npz"], ids=str)
def test_bad_weights(weights):
    with pytest.raises(ValueError, match="weights"):
        todg.Learned(5, weights=weights)
    with pytest.raises(ValueError, match="finite"):
        todg.Learned(5, weights=random_weights(np.random.default_rng(0), np.inf))
