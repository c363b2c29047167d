import os
import pickle
import resource
import signal
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test, parallel_seed_test
from worlds import ROOT, SLOTS, arrays, small

import todg_jax as todg
from todg_jax.envs import gymnasium_env, parallel_env

LOCAL = {"frequency": 300, "cycles_per_bit": 1000, "kappa": 1e-26}


def on_a_budget(**keys):
    """All tests of energy share this program. A steady Mbit a slot keeps the devices busy."""
    return small(arrivals=1, local=LOCAL, transmit_power=0.2, **{"power_budget": 0.05, **keys})


SCENARIOS = {
    "plain": small,
    "energy": on_a_budget,
    "one fast device": lambda: small(devices=1, types=1, slot=1e-3, capacity_scale=1000),
}


def play(env, act, seed=0):
    """An episode's observations, rewards and infos."""
    steps, last = [(env.reset(seed=seed)[0], 0.0, None)], False
    while not last:
        observation, reward, _, last, info = env.step(act(env))
        steps.append((observation, reward, info))
    observations, rewards, infos = zip(*steps, strict=True)
    return np.array(observations), np.array(rewards[1:]), infos[1:]


def constant(value):
    return lambda env: np.resize(np.float32(value), env.action_space.shape)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SCENARIOS)
def test_the_libraries_checkers(name):
    scenario = SCENARIOS[name]()
    check_env(gymnasium_env(scenario, slots=40), skip_render_check=True)
    parallel_api_test(parallel_env(scenario, slots=40), num_cycles=100)
    parallel_seed_test(lambda: parallel_env(scenario, slots=40), num_cycles=50)


@pytest.mark.parametrize("name", SCENARIOS)
def test_rewards_sum_to_the_utility_and_no_data_is_late(name):
    env = gymnasium_env(SCENARIOS[name](), deadline=6, slots=200)
    env.action_space.seed(0)
    _, rewards, infos = play(env, lambda env: env.action_space.sample())
    served = sum(info["served"] for info in infos)
    assert rewards.sum() / 200 == pytest.approx(np.log1p(served / 200).sum(), rel=1e-3)
    assert 3 <= max(info["delay_max"] for info in infos) <= 6


def test_it_shows_the_world_of_simulate_and_obeys_priorities():
    env, world = gymnasium_env(small(), slots=50), small().to_arrays(50, seed=4)
    observations, _, infos = play(env, constant([1, -1, -1]), seed=4)
    arrivals = observations.reshape(51, 9, 8)[:50, :, 2] * np.repeat([1, 0.6, 0.4], 3)
    np.testing.assert_allclose(arrivals, world["arrivals"], rtol=1e-5)
    assert (sum(info["served"] for info in infos) > 0).tolist() == [True, False, False] * 3


def test_the_local_share_is_computed_within_the_budget():
    """At full speed a device draws 0.27 W, and 0.05 W pays for 57% of that speed."""
    env = gymnasium_env(on_a_budget(), slots=500)
    for share, rate in (0.0, 0.15), (1.0, 0.3 * (0.05 / 0.27) ** (1 / 3)):
        served = sum(info["served"] for info in play(env, constant([-1, share]))[2])
        np.testing.assert_allclose(served / 500, rate, rtol=0.01)


def test_both_environments_are_one_game():
    single, parallel = gymnasium_env(small(), slots=20), parallel_env(small(), slots=20)
    observations, rewards, _ = play(single, constant(np.linspace(-1, 1, 9)), seed=2)
    parallel.reset(seed=2)
    actions = dict(zip(parallel.agents, np.linspace(-1, 1, 9)[:, None], strict=True))
    assert [sum(parallel.step(actions)[1].values()) for _ in rewards] == pytest.approx(
        rewards, 1e-5
    )
    np.testing.assert_array_equal(parallel.state(), observations[-1])
    assert parallel.agents == []


def test_misuse_is_named(monkeypatch):
    env = gymnasium_env(small(), slots=20)
    with pytest.raises(ValueError, match="call reset"):
        env.step(np.zeros(9))
    env.reset()
    for action in np.zeros(8), np.full(9, np.nan):
        with pytest.raises(ValueError, match="each of 9 devices"):
            env.step(action)
    with pytest.raises(ValueError, match=str(SLOTS)):
        gymnasium_env(todg.Scenario.from_arrays(**arrays(0)), slots=SLOTS + 1)
    with pytest.raises(ValueError, match="scenario must come from"):
        parallel_env("paper")
    monkeypatch.delitem(sys.modules, "todg_jax.envs.single")
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    with pytest.raises(ModuleNotFoundError, match=r"todg-jax\[envs\]"):
        gymnasium_env(small())


@pytest.mark.parametrize(("budget", "slot"), [(0.05, 1.0), (1e-4, 1e-3), (0.0, 1.0)])
def test_no_agent_can_overspend(budget, slot):
    """The agents spend all they can, rest to save, and then spend all they can again."""
    scenario = on_a_budget(power_budget=budget, slot=slot)
    actions = iter([1] * 50 + [-1] * 100 + [1] * 500)
    env = gymnasium_env(scenario, slots=650)
    infos = play(env, lambda env: constant(next(actions))(env))[2]
    watts = np.array([info["energy"] for info in infos], float) / slot
    from_the_start = watts.cumsum(0) / np.arange(1, 651)[:, None]
    assert from_the_start.max() <= 1.0001 * budget
    assert 1.04 * budget <= watts[150:].mean(0).max() <= 1.05 * budget


def test_info_has_the_joules_of_the_slot():
    """Half speed draws 0.27 W / 8, for a tenth of a second."""
    scenario = on_a_budget(slot=0.1)
    infos = play(gymnasium_env(scenario, slots=40), constant([-1, 0]))[2]
    np.testing.assert_allclose(infos[-1]["energy"], [0.027 / 8] * 9, rtol=1e-5)
    env = parallel_env(scenario, slots=40)
    env.reset(seed=0)
    for _ in range(3):
        infos = env.step(dict.fromkeys(env.agents, np.array([-1, 0])))[4]
    assert infos["device_4"]["energy"] == pytest.approx(0.027 / 8, rel=1e-5)


def test_copies_play_different_worlds_until_they_are_seeded():
    def worlds_of_copies():
        copies = [pickle.loads(pickle.dumps(env)) for _ in range(3)]
        return len({copy.reset()[0]["device_0"].tobytes() for copy in copies})

    env = parallel_env(small(), slots=20)
    assert worlds_of_copies() == 3
    env.reset()
    assert worlds_of_copies() == 3
    env.reset(seed=1)
    assert worlds_of_copies() == 1


FORKING = """
import gymnasium, numpy as np, todg_jax as todg

def make():
    scenario = todg.scenario("paper", devices=2, channels=1, servers=1, types=1)
    return todg.envs.gymnasium_env(scenario)

def play():
    envs = gymnasium.vector.AsyncVectorEnv([make], context="fork")
    envs.reset(seed=0)
    envs.step(np.ones((1, 2), np.float32))
    envs.close()
    print("stepped")

play()
todg.match(np.ones((1, 1)))
try:
    play()
except RuntimeError as error:
    print(error)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forked_workers_step_or_ask_for_spawn():
    child = subprocess.Popen(
        [sys.executable, "-c", FORKING],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        before_jax, after_jax = child.communicate(timeout=120)[0].splitlines()
    except subprocess.TimeoutExpired:
        os.killpg(child.pid, signal.SIGKILL)
        raise
    assert before_jax == "stepped"
    assert 'context="spawn"' in after_jax


@pytest.mark.parametrize("make", [gymnasium_env, parallel_env])
def test_an_episode_that_cannot_fit_is_refused(make):
    with pytest.raises(ValueError, match=r"GiB.*shorter deadline"):
        make(small(devices=90), deadline=2 * 10**9, slots=2 * 10**9)
    with pytest.raises(ValueError, match=r"GiB.*smaller network"):
        make(small().replace(channels=10**11))


def test_a_limit_on_the_process_counts_as_its_memory(monkeypatch):
    gymnasium_env(small(), deadline=10**6, slots=10**6)
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (2**28, 2**28))
    with pytest.raises(ValueError, match=r"GiB.*shorter deadline"):
        gymnasium_env(small(), deadline=10**6, slots=10**6)


def test_the_only_render_mode_is_none():
    spec = gymnasium.envs.registration.EnvSpec("Edge-v0", "todg_jax.envs:gymnasium_env")
    assert gymnasium.make(spec, scenario=small(), render_mode=None).render_mode is None
    assert parallel_env(small(), render_mode=None).render_mode is None
    for make in gymnasium_env, parallel_env:
        with pytest.raises(ValueError, match="render_mode must be None"):
            make(small(), render_mode="human")
