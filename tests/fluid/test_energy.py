"""Local execution and energy, against the plain FIFO simulator and against sums done by hand."""

import warnings

import jax
import numpy as np
import pytest
import reference
from worlds import LYDROO, SLOTS, arrays, assert_same, small, with_energy

import todg_jax as todg

ALONE = {"devices": 1, "channels": 1, "servers": 1, "types": 1}
STEADY = {"arrivals": 50, "capacity": 20, "service": 50, "local": LYDROO, "transmit_power": 0.4}


class Fixed(todg.Policy):
    send: float
    local: float

    def weight(self, state, seen, server, rate):
        return rate

    def decide(self, state, seen, link):
        return todg.Decision(send=self.send, local=self.local, drop=0.05)


def test_energy_aware_agrees_with_the_independent_simulator(x64, backend):
    options = {"slots": SLOTS, "matcher": "hungarian", "percentiles": True, "backend": backend}
    for seed, (epsilon, delta, zeta, budget) in enumerate(
        [(5, 1, 0.1, 0.15), (12, 4, 0.3, 0.02), (2, 7, 1.5, 2.0), (6, 2, 0, 0.1)] * 2
    ):
        world = with_energy(arrays(seed, rough=seed > 3), [1e-3, 0.5, 60][seed % 3], budget)
        scenario, policy = (
            todg.Scenario.from_arrays(**world),
            todg.EnergyAware(epsilon, delta, zeta),
        )
        expected = reference.todg(world, epsilon, delta, zeta, warmup=9, energy_aware=True)
        assert 0.05 < expected["served_local"] / expected["served"] < 0.95
        assert_same(todg.simulate(scenario, policy, warmup=9, record=True, **options), expected)


def test_deadline_keeps_its_guarantee_while_it_computes(x64, backend):
    """Without percentiles, when the ledger keeps less."""
    for seed in range(4):
        world = with_energy(arrays(seed, load=[0.3, 3][seed % 2], rough=True))
        deadlines = np.random.default_rng(seed).integers(3, 6 + 5 * seed, 9)
        scenario, policy = todg.Scenario.from_arrays(**world), todg.Deadline(deadlines, 1 + seed)
        result = todg.simulate(scenario, policy, slots=SLOTS, record=True, backend=backend)
        fifo = reference.replay(world, result.history)
        assert (fifo.worst <= deadlines).all() and 0 < fifo.computed.sum() < fifo.served.sum()
        known = {k: v for k, v in fifo.measures().items() if getattr(result, k, None) is not None}
        assert_same(result, known)


@pytest.mark.parametrize(("asked", "computed"), [(0.2, 0.2), (np.inf, 0.3), (-1.0, 0.0)])
def test_joules_and_watts_by_hand(backend, asked, computed):
    """In 0.1 s, 300 MHz compute 0.3 Mbit at 0.27 W. A quarter of the slot is spent sending."""
    result = todg.simulate(
        small(slot=0.1, **ALONE, **STEADY), Fixed(0.5, asked), slots=105, warmup=5, backend=backend
    )
    watts = 0.27 * (computed / 0.3) ** 3 + 0.4 / 4
    expected = {"served_local": 100 * computed, "served": 100 * (computed + 0.5)}
    assert_same(result, expected | {"device_power": [watts], "energy": 10 * watts}, 1e-5)


def test_todg_stays_as_published_and_pays_for_sending(x64):
    world = with_energy(arrays(0))
    scenario = todg.Scenario.from_arrays(**world)
    result = todg.simulate(
        scenario, todg.TODG(5.0), slots=SLOTS, matcher="hungarian", percentiles=True
    )
    assert_same(result, reference.todg(world, 5.0, 1, 0.1))
    assert result.served_local == 0 < result.energy


def test_a_device_sends_then_computes_then_drops():
    """Of 0.6 Mbit, 0.5 are sent. The other 0.1 are computed in the slot after they arrived."""
    scenario = small(slot=0.1, **ALONE, **STEADY | {"arrivals": 6})
    result = todg.simulate(scenario, Fixed(0.5, 9.0), slots=105, warmup=5)
    expected = {"served_local": 10, "dropped_device": 0, "delay_mean": (5 * 3 + 2) / 6}
    assert_same(result, expected | {"device_power": [0.01 + 0.4 / 4]}, 1e-5)


def test_step_has_the_same_physics(x64):
    world, rng = with_energy(arrays(1)), np.random.default_rng(0)
    scenario, hardware = todg.Scenario.from_arrays(**world), reference.Hardware(world)
    state, fifo = (
        todg.reset(scenario),
        reference.Fifo(world["device_type"], 2, 3, hardware=hardware),
    )
    served = waits = 0
    for t in range(60):
        channel, local = rng.permutation([0, 1, 2, 3] + [-1] * 5), rng.uniform(-0.2, 1, 9)
        server = np.where(channel >= 0, rng.integers(2, size=9), -1)
        state, outcome = todg.step(scenario, state, channel, server, todg.Decision(local=local))
        rate, nothing = world["capacity"][t, np.arange(9), channel, server], np.zeros((2, 3))
        slot = world["arrivals"][t], server, rate, np.zeros(9), world["service"][t], nothing
        np.testing.assert_allclose(outcome.flows.power, fifo.step(*slot, local=local), atol=1e-9)
        served, waits = served + outcome.served, waits + outcome.delay_sum
    np.testing.assert_allclose([*served, waits], [*fifo.served, fifo.waits.sum()], 1e-6)


def test_nothing_is_computed_without_a_processor_and_a_nan_is_reported():
    def run(frequency, local):
        keys = STEADY | {"local": LYDROO | {"frequency": frequency}}
        return todg.simulate(small(slot=0.1, **ALONE, **keys), Fixed(0.5, local), slots=50)

    assert run(0, 9.0).served_local == 0
    with pytest.raises(ValueError, match="NaN"):
        run(300, np.nan)
    assert small(local=[LYDROO, None, None]).local.frequency.tolist() == [300] * 3 + [0] * 6


def test_the_slope_of_energy_against_its_closed_form():
    """100 slots of 0.1 s at 10 x^3 W take 100 x^3 J."""
    scenario = small(slot=0.1, **ALONE, **STEADY)

    def energy(local):
        return todg.simulate(scenario, Fixed(0.5, local), slots=105, warmup=5).energy[0]

    assert jax.grad(energy)(0.2) == pytest.approx(300 * 0.2**2, rel=0.01)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"power_budget": -1}, "power_budget.*watts"),
        ({"transmit_power": "0.1 W"}, "transmit_power.*watts"),
        ({"transmit_power": [[1, 2], [3, 4]]}, "transmit_power.*watts"),
        ({"transmit_power": np.nan}, "transmit_power.*watts"),
        ({"local": 300}, "local.*frequency in MHz"),
        ({"local": LYDROO | {"frequency": 3e8}}, "local.frequency.*MHz"),
        ({"local": LYDROO | {"cycles_per_bit": 0}}, "local.cycles_per_bit.*cycles for each bit"),
        ({"local": LYDROO | {"kappa": 1e26}}, "local.kappa.*watts per hertz cubed"),
        ({"local": {"frequency": 300, "cycles_per_bit": 100}}, "local.kappa is missing.*watts"),
        ({"local": LYDROO | {"freq": 1}}, "local.freq"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_values_name_the_key_and_its_unit(keys, message):
    with pytest.raises(ValueError, match=message):
        small(**keys)
    with pytest.raises(ValueError, match=message):
        todg.Scenario.from_arrays(**arrays(0), **keys)


def test_keys_that_can_do_nothing_are_pointed_out():
    with pytest.warns(UserWarning, match="power_budget limits nothing"):
        small(power_budget=1)
    with pytest.raises(ValueError, match="local key"):
        todg.simulate(small(), todg.Local(), slots=10)


def test_a_plain_call_says_when_a_policy_breaks_a_budget():
    scenario = todg.Scenario.from_arrays(**with_energy(arrays(0), budget=0.02))
    with pytest.warns(UserWarning, match=r"TODG breaks the power_budget of \d of 9 devices"):
        drawn = todg.simulate(scenario, todg.TODG(5.0), slots=SLOTS).device_power[0]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        todg.simulate(scenario.replace(power_budget=drawn / 1.04), todg.TODG(5.0), slots=SLOTS)
    with pytest.warns(UserWarning, match="of 9 of 9 devices"):
        todg.simulate(scenario.replace(power_budget=drawn / 1.06), todg.TODG(5.0), slots=SLOTS)
