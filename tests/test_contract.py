"""What every model gets from the shared packages. The toy model needs no edit to any of them."""

from typing import NamedTuple

import jax
import numpy as np
import pytest
from toy_model import Sends

import todg_jax as todg

SLOTS = 200


class Case(NamedTuple):
    keys: dict
    policy: type
    parameter: str
    values: tuple[float, float]
    """The score is clearly higher at the second."""
    score: str

    def run(self, value, **options):
        policy = self.policy(**{self.parameter: value})
        options = {"slots": SLOTS, "seeds": 4, "backend": "serial"} | options
        return getattr(todg.simulate(todg.scenario(self.keys), policy, **options), self.score)


SMALL = {"base": "paper", "devices": 9, "channels": 4, "servers": 2}
FEW_TASKS = {"base": "qeco", "devices": 9}
CASES = {
    "fluid": Case(SMALL, todg.TODG, "epsilon", (1.0, 3.0), "utility"),
    "tasks": Case(FEW_TASKS, todg.tasks.EarliestFinish, "caution", (0.3, 0.6), "success_rate"),
    "toy": Case({"devices": 9, "toy": 0.8}, Sends, "share", (0.3, 0.6), "tasks_per_slot"),
}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


def test_a_run_depends_only_on_its_seed(case):
    four = case.run(case.values[0])
    np.testing.assert_array_equal(case.run(case.values[0], seed=2, seeds=2), four[2:])
    assert len(set(four.tolist())) == 4


def test_the_backends_agree(case, one_device):
    serial = case.run(case.values[1])
    np.testing.assert_allclose(case.run(case.values[1], backend="batched"), serial, rtol=0.02)


def test_jit_and_vmap_give_the_plain_results(case):
    plain = [case.run(value) for value in case.values]
    mapped = jax.jit(jax.vmap(case.run))(np.array(case.values))
    np.testing.assert_allclose(mapped, plain, rtol=1e-5)


def test_a_gradient_is_the_slope_over_its_step(case):
    low, high = case.values
    step = (high - low) / 2
    slope = jax.grad(lambda value: case.run(value, step=step).mean())(low + step)
    expected = float((case.run(high) - case.run(low)).mean()) / (high - low)
    assert expected > 0
    assert slope == pytest.approx(expected, rel=1e-3)


def test_a_sweep_is_stored_extended_compared_and_drawn(case, tmp_path):
    key = f"policy.{case.parameter}"
    keys = {"scenario": case.keys, "policy": case.policy, "axes": {key: list(case.values)}}
    keys |= {"slots": SLOTS, "percentiles": False, "out": tmp_path / "out"}
    if case.policy is todg.TODG:
        keys |= {"delta": 1, "zeta": 0.1}
    todg.sweep(seeds=2, **keys)
    stored = todg.sweep(seeds=4, **keys)
    assert stored.info["timing"]["runs_computed"] == 4

    low, high = (case.run(value) for value in case.values)
    stored = todg.load(tmp_path / "out")
    np.testing.assert_allclose(stored.runs[case.score], np.append(low, high), rtol=1e-6)
    (gain,) = stored.compare(**{key: case.values[0]})[case.score]
    assert gain == pytest.approx(float((high - low).mean()), rel=1e-4)

    assert (tmp_path / "out" / f"{key}.png").exists()
    (panel,) = stored.draw(tmp_path / "score.svg", x=key).axes
    np.testing.assert_allclose(panel.lines[0].get_ydata()[:2], [low.mean(), high.mean()], rtol=1e-5)


def test_an_environment_plays_the_same_episode_for_the_same_seed(case):
    env = todg.envs.gymnasium_env(todg.scenario(case.keys), slots=20)

    def rewards(seed):
        env.reset(seed=seed)
        env.action_space.seed(0)
        earned = []
        ended = False
        while not ended:
            seen, reward, finished, cut_off, _ = env.step(env.action_space.sample())
            assert env.observation_space.contains(seen)
            earned.append(reward)
            ended = finished or cut_off
        return earned

    assert rewards(1) == rewards(1) != rewards(2)


def test_a_policy_of_another_model_is_refused(case):
    other = todg.tasks.Local() if case.policy is todg.TODG else todg.TODG()
    with pytest.raises(ValueError, match="a policy and a scenario of the same model"):
        todg.simulate(todg.scenario(case.keys), other, slots=SLOTS)


def test_the_toy_model_serves_its_share_when_it_always_has_a_task():
    served = CASES["toy"].run(0.3, warmup=50, slots=2000)
    assert served.mean() == pytest.approx(9 * 0.3, rel=0.02)
