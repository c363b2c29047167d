import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test, parallel_seed_test

import todg_jax as todg
from todg_jax.envs import gymnasium_env, parallel_env

SLOTS = 60


def qeco(**overrides):
    return todg.scenario("qeco", devices=9, **overrides)


@pytest.fixture(scope="module")
def road(tmp_path_factory):
    """At 1 ms and gigabit links, a car drives past two servers and out of reach of both.

    Its tasks come in pairs, and are far more than it can finish, so dozens are alive at once.
    """
    folder = tmp_path_factory.mktemp("road")
    (folder / "masts.csv").write_text("x,y\n0,0\n200,0\n")
    (folder / "car.csv").write_text("time,id,x,y\n0,car,0,0\n0.06,car,480,0\n")
    rows = [f"0,{n // 2 * 0.002},2,100,0.1" for n in range(SLOTS)]
    (folder / "tasks.csv").write_text("\n".join(["device,time,size,cycles_per_bit,result", *rows]))
    positions = {"server_file": folder / "masts.csv", "device_file": folder / "car.csv"}
    keys = {
        "slot": 1e-3,
        "deadline": 0.05,
        "positions": {key: str(path) for key, path in positions.items()} | {"radius": 150},
        "tasks": {"path": str(folder / "tasks.csv")},
        "capacity": 1000,
        "downlink": 1000,
        "transmit_power": 1,
        "edge": {"frequency": 20000},
        "cloud": {"frequency": 20000},
        "backhaul": {"rate": 5000, "latency": 0.002},
        "on_handover": "migrate",
    }
    return todg.scenario(keys)


def play(env, act, seed=0):
    """Return an episode's observations, rewards and infos. The first info is that of the reset."""
    observation, info = env.reset(seed=seed)
    observations, rewards, infos = [observation], [], [info]
    last = False
    while not last:
        observation, reward, _, last, info = env.step(act(len(rewards)))
        observations.append(observation)
        rewards.append(reward)
        infos.append(info)
    return np.array(observations), np.array(rewards), infos


@pytest.fixture(params=["qeco", "road"])
def scenario(request, road):
    return road if request.param == "road" else qeco()


@pytest.mark.filterwarnings("error")
def test_the_libraries_checkers(scenario):
    check_env(gymnasium_env(scenario, slots=20), skip_render_check=True)
    parallel_api_test(parallel_env(scenario, slots=20), num_cycles=100)
    parallel_seed_test(lambda: parallel_env(scenario, slots=20), num_cycles=50)


def test_a_policys_actions_give_its_run_task_by_task(scenario):
    policy = todg.tasks.Random()
    result = todg.simulate(scenario, policy, slots=SLOTS, seed=3, record=True, window=8192)
    history = type(result.history)(*(np.asarray(field[0]) for field in result.history))
    places = np.pad(history.place, ((0, scenario.longest_deadline), (0, 0)))
    env = gymnasium_env(scenario, slots=SLOTS)
    observations, rewards, infos = play(env, places.__getitem__, seed=3)

    ended = [task for info in infos[1:] for task in info["ended"]]
    ended.sort(key=lambda task: (task["slot"], task["device"]))
    decisions = np.argwhere(history.arrived).tolist()
    assert [[task["slot"], task["device"]] for task in ended] == decisions
    dropped = history.dropped[history.arrived]
    assert 0 < dropped.sum() < len(dropped)
    assert [task["reward"] for task in ended] == np.where(dropped, -1, 1).tolist()
    assert [task["delay"] for task in ended] == history.delay[history.arrived].tolist()
    joules = [task["energy"] for task in ended]
    np.testing.assert_allclose(joules, history.energy[history.arrived], rtol=1e-5)

    paid = [sum(task["reward"] for task in info["ended"]) for info in infos[1:]]
    assert rewards.tolist() == paid
    assert rewards.sum() == 2 * result.finished[0] - result.arrived[0]
    spent = sum(info["energy"] for info in infos[1:])
    np.testing.assert_allclose(spent, result.device_energy[0], rtol=1e-5)
    has_task = observations.reshape(len(observations), scenario.devices, -1)[:, :, 0]
    assert np.argwhere(has_task).tolist() == decisions


def test_no_task_is_lost_when_the_table_fills(road):
    """One server finishes a task in ten slots, so over 32 wait for it. The table starts at 16."""
    infos = play(gymnasium_env(road, slots=SLOTS), lambda slot: [1])[2]
    ends = {task["slot"]: now for now, info in enumerate(infos[1:]) for task in info["ended"]}
    assert sorted(ends) == list(range(SLOTS))
    assert max(sum(slot <= now <= end for slot, end in ends.items()) for now in ends) > 32


def test_masks_follow_the_reach(road):
    """The car has no processor, and leaves the last server's range at 350 m, after slot 43."""
    env = gymnasium_env(road, slots=SLOTS)
    assert env.action_space == gymnasium.spaces.MultiDiscrete([4])
    infos = play(env, lambda slot: [3])[2]
    masks = [info["action_mask"][0].tolist() for info in infos]
    assert masks[:SLOTS] == [[0, 1, 1, 1]] * 44 + [[1, 0, 0, 0]] * 16
    assert env.action_masks().tolist() == [True, False, False, False]
    assert env.action_space.sample(mask=infos[-1]["action_mask"]).tolist() == [0]

    parallel = parallel_env(road, slots=SLOTS)
    seen = [parallel.reset(seed=0)[0]]
    while parallel.agents:
        seen.append(parallel.step({"device_0": 3})[0])
    assert [each["device_0"]["action_mask"].tolist() for each in seen] == masks


def test_observations_by_arithmetic():
    """Each slot brings 2.8 Mbit and 560 million cycles, with ten slots to finish.

    A slot carries 1.4 Mbit, and does 260 million cycles at a device and 4,200 at a server.
    """
    tasks = {"rate": 10, "size": {"low": 2.8, "high": 2.8}, "cycles_per_bit": {"values": [200] * 3}}
    env = gymnasium_env(qeco(tasks=tasks), slots=SLOTS)
    seen = play(env, lambda slot: [0] + [1] * 8)[0].reshape(-1, 9, 15)
    task = [1, 1, 2.8 / 16.8, 560 / 42560]
    idle = [0, 0, 3 / 13, 3 / 13, 3 / 13, 1, 1, 0, 0, 0, 0]
    np.testing.assert_allclose(seen[0], [task + idle] * 9, rtol=1e-5)
    # After a slot, the first device has 300 million cycles left, and the others 1.4 Mbit.
    np.testing.assert_allclose(seen[1, :2, 4:6], [[2 / 12, 0], [0, 1 / 11]], rtol=1e-5)
    np.testing.assert_allclose(seen[1, 0, 11:13], [4480 / 46480, 0], rtol=1e-5)
    np.testing.assert_allclose(seen[3, 0, 13:], [8 / 9, 0], rtol=1e-5)


def test_both_environments_are_one_game():
    actions = np.arange(9) % 3
    observations, rewards, infos = play(gymnasium_env(qeco(), slots=SLOTS), lambda slot: actions)
    env = parallel_env(qeco(), slots=SLOTS)
    env.reset(seed=0)
    for observation, reward, info in zip(observations[1:], rewards, infos[1:], strict=True):
        _, earned, _, _, told = env.step(dict(zip(env.agents, actions, strict=True)))
        np.testing.assert_array_equal(env.state(), observation)
        assert sum(earned.values()) == reward
        for device, name in enumerate(env.possible_agents):
            ended = [task for task in info["ended"] if task["device"] == device]
            assert told[name] == {"energy": info["energy"][device], "ended": ended}
            assert earned[name] == sum(task["reward"] for task in ended)
    assert env.agents == []


def test_a_vector_environment_can_stack_the_infos():
    envs = gymnasium.vector.SyncVectorEnv([lambda: gymnasium_env(qeco(), slots=SLOTS)] * 2)
    envs.reset(seed=0)
    infos = [envs.step(np.ones((2, 9), int))[4] for _ in range(20)]
    assert any(len(info["ended"][0]) != len(info["ended"][1]) for info in infos)


def test_misuse_is_named():
    env = gymnasium_env(qeco(), slots=SLOTS)
    env.reset()
    for action in [0] * 8, [3] * 9, [-1] * 9, [0.5] * 9, [np.nan] * 9:
        with pytest.raises(ValueError, match="from 0 to 2 for each of 9 devices"):
            env.step(action)
    with pytest.raises(ValueError, match="set it in the scenario"):
        parallel_env(qeco(), deadline=5)
    for call in todg.reset, todg.step_specs, lambda scenario: todg.step(scenario, None, 0, 0):
        with pytest.raises(ValueError, match=r"whole tasks; use todg_jax\.envs\.gymnasium_env"):
            call(qeco())
