import jax
import numpy as np
import pytest
from worlds import SLOTS, arrays, small, with_energy

import todg_jax as todg


def test_replaying_a_policys_actions_gives_its_run():
    scenario = small()
    result = todg.simulate(scenario, todg.Greedy(3.0), slots=SLOTS, seed=3, record=True)

    def play(state, action):
        return todg.step(scenario, state, *action, buffer=3.0)

    actions = result.history.channel[0], result.history.server[0]
    _, outcomes = jax.lax.scan(play, todg.reset(scenario, 3), actions)
    np.testing.assert_allclose(outcomes.served.sum(0), result.device_served[0], rtol=1e-5)
    np.testing.assert_allclose(
        outcomes.delay_sum.sum() / result.served, result.delay_mean, rtol=1e-5
    )
    np.testing.assert_array_equal(outcomes.delay_max.max(), result.delay_max[0])


def test_impossible_actions_are_void_and_a_replay_ends():
    world = arrays(0)
    scenario = todg.Scenario.from_arrays(**world)
    state = todg.reset(scenario)
    np.testing.assert_allclose(state.rates, world["capacity"][0], rtol=1e-6)
    action = [0, 0, 1, 9, -5, 2, 3, -1, -1], [1, 1, 7, 0, 0, -3, 0, 0, 0]
    for _ in range(SLOTS):
        state, outcome = todg.step(scenario, state, *action)
    assert outcome.link.channel.tolist() == [0, -1, 1, -1, -1, 2, 3, -1, -1]
    assert outcome.link.server.tolist() == [1, -1, -1, -1, -1, -1, 0, -1, -1]
    with pytest.raises(ValueError, match="past the end"):
        todg.step(scenario, state, *action)


def test_specs_describe_what_step_shows_and_takes():
    scenario = todg.Scenario.from_arrays(**with_energy(arrays(0)))
    specs, state = todg.step_specs(scenario), todg.reset(scenario)
    rng = np.random.default_rng(0)
    assert specs.action.keys() == {"channel", "server", *todg.Decision._fields}
    for _ in range(20):
        action = {
            name: rng.uniform(spec.low, np.minimum(spec.high, 4)).round(2).astype(spec.dtype)
            for name, spec in specs.action.items()
        }
        links = action.pop("channel"), action.pop("server")
        state, _ = todg.step(scenario, state, *links, todg.Decision(**action))
        for name, spec in specs.observation.items():
            value = state.rates if name == "rates" else getattr(state.seen, name)
            assert (value.shape, value.dtype) == (spec.shape, spec.dtype)
            assert ((spec.low <= value) & (value <= spec.high)).all()


def test_an_episode_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match=r"GiB.*shorter window"):
        todg.reset(small(devices=2000), window=2**30)
    for function in todg.reset, todg.step_specs:
        with pytest.raises(ValueError, match=r"GiB.*smaller network"):
            function(small().replace(channels=10**11))
    with pytest.raises(ValueError, match="scenario must come from"):
        todg.reset("paper")
