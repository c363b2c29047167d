"""Slopes that could look right and be wrong: uneven arrays, moving warm-ups, and noise."""

import warnings

import jax
import numpy as np
import pytest
from worlds import small

import todg_jax as todg

pytestmark = pytest.mark.filterwarnings("ignore:the slope (in|of)")
BUDGETS = np.array([1e-5, 0.001, 0.004, 0.01, 0.03, 0.1, 0.2, 0.5, 1.0])
LOCAL = {"frequency": 2000, "cycles_per_bit": 500, "kappa": 1e-27}


def computing(budget):
    return small(arrivals=50, local=LOCAL, power_budget=budget)


def slopes_in_budgets():
    """`Local` computes x = (b / kappa)^(1/3) / cycles, and its utility is ln(1 + x)."""
    rate = (BUDGETS / 1e-27) ** (1 / 3) / 500 / 1e6
    return rate / (1 + rate) / (3 * BUDGETS)


@pytest.mark.parametrize("gradient", ["difference", "random"])
def test_each_entry_of_an_uneven_array_gets_its_own_step(gradient):
    def utility(budget):
        options = {"slots": 200, "warmup": 10, "gradient": gradient}
        return todg.simulate(computing(budget), todg.Local(100.0), **options).utility[0]

    assert jax.grad(utility)(BUDGETS) == pytest.approx(slopes_in_budgets(), rel=0.02)


def test_sensitivity_moves_an_uneven_array_in_proportion():
    options = {"slots": 200, "warmup": 10, "seeds": 2}
    study = todg.sensitivity(
        computing(BUDGETS), todg.Local(100.0), "power_budget", "utility", **options
    )
    expected = slopes_in_budgets() @ BUDGETS / BUDGETS.mean()
    assert study.table["slope"].item() == pytest.approx(expected, rel=0.02)


def test_sensitivity_warns_of_a_step_that_is_too_long_for_the_small_entries():
    options = {"slots": 200, "warmup": 10, "seeds": 2, "step": 0.05}
    with pytest.warns(UserWarning, match="utility in power_budget depends on the step"):
        todg.sensitivity(
            computing(BUDGETS), todg.Local(100.0), "power_budget", "utility", **options
        )


@pytest.mark.optimised("runs")
def test_entries_at_or_next_to_zero_keep_a_step_that_rounding_does_not_swallow():
    """All that arrives is served, so the slope of utility is 0.1 / (1 + 0.1 x)."""
    scale = np.array([0, 1e-9, 1e-6, 1e-4, 0.01, 1, 1, 1, 1])

    def utility(scale):
        scenario = small(arrivals={"low": 0.1, "high": 0.1}, arrival_scale=scale)
        return todg.simulate(scenario, todg.TODG(50.0), slots=3000, seeds=2).paper_utility.mean()

    assert jax.grad(utility)(scale) == pytest.approx(0.1 / (1 + 0.1 * scale), rel=0.02)


class Arrivals(todg.Measure):
    combine = "sum"

    def sample(self, slot):
        return slot.seen.arrivals.sum()


def test_a_warm_up_that_moves_is_no_slope_of_a_total():
    """Arrivals are the same in each slot, whatever the policy. Its warm-up grows with epsilon."""
    scenario = small(arrivals=1.0, service=0.15)
    options = {"slots": 400, "seeds": 4, "warmup": "auto"}

    def totals(epsilon):
        result = todg.simulate(scenario, todg.TODG(epsilon), measures=[Arrivals()], **options)
        return result.arrived.mean(), result.arrivals.mean(), result.warmup_slots.mean()

    assert totals(21.0)[2] > totals(19.0)[2]
    assert np.abs(jax.jacfwd(totals)(20.0)).max() < 0.01
    study = todg.sensitivity(
        scenario, todg.TODG(20.0, 8), ["epsilon", "delta"], ["arrived", Arrivals()], **options
    )
    assert len(study.table) == 4 and study.table["slope"].abs().max() < 0.01


def test_a_shorter_warm_up_is_no_gain_in_a_total():
    """This has the world and the measure of the last test, and so runs its program."""
    scenario = small(arrivals=1.0, service=0.15)
    options = {"steps": 4, "slots": 400, "directions": 2, "test_seeds": 4, "spread": 0.3}
    options |= {"warmup": "auto", "measures": [Arrivals()], "progress": False}
    trained = todg.train(scenario, todg.TODG(20.0), lambda result: result.arrived, **options)
    np.testing.assert_allclose(trained.after, trained.before, rtol=1e-5)
    np.testing.assert_allclose(trained.history, trained.before.mean(), rtol=1e-5)


def warnings_of(function, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments)
    return [str(warning.message) for warning in caught]


def measured(name, of=np.mean):
    """At an epsilon of 20, this delay has a clear slope and this utility has none."""

    def measure(epsilon):
        policy = todg.TODG(epsilon, 1, 0.3)
        result = todg.simulate(small(service_scale=0.25), policy, slots=400, seeds=16, step=0.5)
        return of(getattr(result, name))

    return measure


def jvp(function):
    return lambda value: jax.jvp(function, (value,), (1.0,))


def check_warnings(mode, of):
    (warning,) = warnings_of(mode(measured("utility", of)), 20.0)
    assert "epsilon is swamped by noise" in warning
    assert warnings_of(mode(measured("delay_mean", of)), 20.0) == []


@pytest.mark.optimised("runs")
@pytest.mark.parametrize("of", [np.mean, lambda each: each], ids=["mean", "each seed"])
def test_jacrev_warns_of_the_measures_that_are_used(of):
    check_warnings(jax.jacrev, of)


def test_too_many_directions_are_refused():
    def utility(arrivals):
        rest = np.ones((len(arrivals), 9, 1, 1)), np.ones((len(arrivals), 1, 1)), np.zeros(9)
        scenario = todg.Scenario.from_arrays(arrivals, *rest)
        options = {"slots": 4, "gradient": "random", "directions": 10**9}
        return todg.simulate(scenario, todg.TODG(), **options).utility[0]

    with pytest.raises(ValueError, match="use fewer directions"):
        jax.grad(utility)(np.ones((50_000, 9)))


@pytest.mark.optimised("runs")
@pytest.mark.parametrize("mode", [jax.jacfwd, jvp])
def test_forward_mode_warns_of_the_measures_that_are_read(mode):
    check_warnings(mode, np.mean)
