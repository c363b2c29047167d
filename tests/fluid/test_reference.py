"""The engine against the plain FIFO simulator, and against the model's table of values."""

import numpy as np
import pytest
import reference
from worlds import SLOTS, arrays, assert_same

import todg_jax as todg
from todg_jax.fluid.result import MEASURES
from todg_jax.fluid.utility import Utility

EXACT = {"slots": SLOTS, "matcher": "hungarian", "percentiles": True}
SHAPES = {
    "more devices than channels": {},
    "fewer devices than channels, five servers": {
        "devices": 4,
        "channels": 7,
        "servers": 5,
        "types": 2,
    },
    "one server": {"servers": 1, "types": 5},
    "one device": {"devices": 1, "channels": 1, "types": 1},
}
EXPECTED = {}
"""Kept for the other backend."""


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_every_measure_agrees(x64, backend, shape):
    options = EXACT | {"backend": backend, "record": backend == "batched" and not shape}
    settings = [(5, 1, 0.1), (12, 4, 0.3), (2, 7, 1.5), (0, 1, 0.2), (6, 2, 0), (1, 1, 9)]
    for seed, (load, rough) in enumerate(
        [(0, False), (0.1, False), (1, False), (6, False), (1, True)]
    ):
        world = arrays(seed, load=load, rough=rough, **shape)
        scenario = todg.Scenario.from_arrays(**world)
        for epsilon, delta, zeta in settings:
            warmup = 37 * (delta % 2 == 0)
            result = todg.simulate(
                scenario, todg.TODG(epsilon, delta, zeta), warmup=warmup, **options
            )
            if (key := (*shape.items(), seed, epsilon, delta, zeta)) not in EXPECTED:
                EXPECTED[key] = reference.todg(world, epsilon, delta, zeta, warmup=warmup)
            assert_same(result, EXPECTED[key])


@pytest.mark.parametrize("alpha", [0.0, 1.0, 2.5])
def test_limits_utilities_and_own_parameters_agree(x64, alpha):
    rng = np.random.default_rng(1)
    # One channel: a binding send limit would tie several, and solvers break ties differently.
    world = arrays(2, channels=1, load=0.4) | {"send_limit": rng.uniform(0.2, 1.2, (SLOTS, 9))}
    weight, zeta, zeta_server = rng.uniform(0.5, 2, 9), rng.random(9) / 4, rng.random((2, 3)) / 4
    scenario = todg.Scenario.from_arrays(**world).replace(utility=Utility(weight, alpha))
    policy = todg.TODG(2.0, 3, 0.1, zeta, zeta_server, drop_max_device=0.7, drop_max_server=1.5)
    expected = reference.todg(world, 2.0, 3, zeta, zeta_server, 0, weight, alpha, (0.7, 1.5))
    assert_same(todg.simulate(scenario, policy, **EXACT), expected)


@pytest.mark.parametrize(
    ("epsilon", "delta", "zeta", "utility", "paper_utility", "mean", "worst", "bound"),
    [
        (10, 1, 0.1, 7.96, 5.38, 16.2, 38, 613),
        (20, 1, 0.1, 9.21, 7.40, 20.3, 41, 1013),
        (20, 15, 0.1, 8.50, 8.46, 30.0, 67, 1013),
        (35, 15, 0.1, 9.31, 9.68, 49.2, 78, 1613),
        (50, 1, 0.1, 9.39, 9.56, 63.0, 116, 2213),
        (20, 1, 1.5, 7.80, 7.76, 4.0, 20, 71),
    ],
)
@pytest.mark.optimised("runs")
def test_known_values_of_the_paper_scenario(
    epsilon, delta, zeta, utility, paper_utility, mean, worst, bound
):
    policy = todg.TODG(epsilon, delta, zeta)
    result = todg.simulate(todg.scenario("paper"), policy, slots=2000, seeds=32)
    assert result.utility.mean() == pytest.approx(utility, abs=0.05)
    assert result.paper_utility.mean() == pytest.approx(paper_utility, abs=0.06)
    assert result.delay_mean.mean() == pytest.approx(mean, abs=0.2)
    assert result.delay_max.mean() == pytest.approx(worst, abs=3)
    assert (result.delay_bound == bound).all()


def test_delays_are_the_same_without_percentiles(x64):
    """The default ledger pools each batch's waits instead of keeping them by device."""
    for seed, (epsilon, delta, zeta) in enumerate([(5, 1, 0.1), (12, 4, 0.3), (2, 7, 1.5)] * 2):
        world = arrays(seed, rough=seed > 2)
        policy, expected = (
            todg.TODG(epsilon, delta, zeta),
            reference.todg(world, epsilon, delta, zeta, warmup=9),
        )
        result = todg.simulate(
            todg.Scenario.from_arrays(**world), policy, slots=SLOTS, warmup=9, matcher="hungarian"
        )
        assert_same(result, {name: expected[name] for name in (*MEASURES, "device_served")})
