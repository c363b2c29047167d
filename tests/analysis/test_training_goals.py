"""A training aims the right way, and says what its result is worth."""

import numpy as np
import pytest
from worlds import LYDROO, small

import todg_jax as todg
from todg_jax.analysis.measures import scalars_of
from todg_jax.analysis.scoring import flaw_of
from todg_jax.core.model import model_of

QUICK = {"steps": 12, "slots": 200, "directions": 2, "test_seeds": 4, "progress": False}


@pytest.mark.optimised("runs")
@pytest.mark.parametrize(
    ("name", "sign"), [("delay_mean", -1), ("backlog", -1), ("drop_rate", -1), ("served", 1)]
)
def test_a_measure_moves_in_its_good_direction(name, sign):
    trained = todg.train(small(), todg.TODG(3.0), name, spread=0.1, **QUICK)
    change = np.mean(trained.after - trained.before)
    assert sign * change == pytest.approx(trained.gain) and trained.gain > 0
    assert repr(trained).endswith("which is better")


@pytest.mark.optimised("runs")
def test_every_measure_has_a_direction_or_is_known_to_have_none():
    result = todg.simulate(small(), todg.TODG(), slots=20, percentiles=True)
    aim_of = model_of(small()).aim_of
    aimless = {name for name in scalars_of(result) if aim_of(name) is None}
    assert aimless == {"arrived", "delay_drift", "warmup_slots"}
    assert aim_of("served_local") == "higher"


class Gate(todg.Policy):
    """The less it admits the shorter its delays, down to none at all."""

    most: float = 1.0

    def weight(self, state, seen, server, rate):
        return seen.backlog * rate

    def decide(self, state, seen, link):
        return todg.Decision(admit=(self.most > 0) * self.most + 0 * seen.arrivals)


def test_serving_nothing_is_no_way_to_a_short_delay():
    options = QUICK | {"steps": 40, "spread": 0.1}
    named = todg.train(small(), Gate(), "delay_mean", **options)
    assert 3 <= named.after.mean() < 0.5 * named.before.mean()
    assert repr(named).endswith("which is better")
    own = todg.train(small(), Gate(), lambda result: -result.delay_mean, **options)
    assert own.gain > own.gain_ci
    assert "serves next to nothing" in repr(own) and "better" not in repr(own)


def test_a_broken_power_budget_is_not_called_better():
    """TODG knows nothing of budgets, and sends for as long as it has data."""
    scenario = small(local=LYDROO, transmit_power=1.0, power_budget=0.01)
    trained = todg.train(scenario, todg.TODG(0.5), spread=0.2, **QUICK)
    assert trained.gain > trained.gain_ci
    assert "breaks a power budget" in repr(trained) and "better" not in repr(trained)
    result = todg.simulate(scenario, trained.policy, slots=200)
    for excess, broken in (1.04, False), (1.06, True):
        budget = np.asarray(result.device_power[0]) / excess
        assert bool(flaw_of(scenario.replace(power_budget=budget), result, result)) == broken
