"""The built-in policies of whole tasks, in every kind of network."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import todg_jax as todg
from todg_jax.backends.serial import kernel
from todg_jax.tasks import Backpressure, EarliestFinish, Learned, Offload, Random

WEIGHTS = jax.tree.map(
    lambda table: np.random.RandomState(1).normal(size=table.shape), Learned().weights
)
RULES = (Random(), Offload(), Offload(nearest=True), EarliestFinish(), Backpressure())
POLICIES = (*RULES, Learned(weights=WEIGHTS))
FAR = {"backhaul": {"rate": 100, "latency": 0.1}, "cloud": {"frequency": 1e5}}
PATCHY = {
    "positions": {"area": [900, 300], "radius": 260, "motion": "waypoint", "speed": 40},
    "outages": {"mean_up": 2, "mean_down": 1},
    "local": {"frequency": [0, 0, 2600] * 3},
    # A link in reach may carry nothing, and then every estimate of a delay is infinite.
    "capacity": {"kind": "on_off", "process": 14, "mean_on": 0.3, "mean_off": 0.3},
    # A task without an input takes no time on any link, even on one that is out of reach.
    "tasks": {"size": {"kind": "choice", "values": [0, 2, 5]}},
}


def small(**keys):
    return todg.scenario("qeco", **{"devices": 9, **keys})


class Choices(todg.Measure):
    """What each of `POLICIES` would choose, so that one program tries them all."""

    combine = "sum"

    def sample(self, slot):
        seen = slot.seen
        places = jnp.stack([policy.place(None, seen) for policy in POLICIES])
        chosen = (places[:, None] == jnp.arange(seen.network.places)[:, None]) & seen.arrived
        return {
            "chosen": chosen.sum(2),
            "astray": (chosen & ~seen.reachable & seen.reachable.any(0)).sum((1, 2)),
            "cut_off": (seen.arrived & ~seen.reachable[0] & seen.reachable.any(0)).sum(),
        }


def choices(scenario):
    return todg.simulate(scenario, Random(), slots=300, measures=[Choices()])


@pytest.mark.parametrize(
    "keys", [{"channels": 2}, {"shared_uplink": True, **FAR}], ids=["near", "far"]
)
def test_no_policy_chooses_a_place_out_of_reach(keys):
    result = choices(small(**PATCHY, **keys))
    assert result.cut_off[0] > 100
    assert result.chosen[0].sum(1).tolist() == [result.arrived[0]] * len(POLICIES)
    assert result.astray[0].tolist() == [0] * len(POLICIES)


def test_links_to_the_nearest_servers_change_nothing_if_no_others_are_in_reach():
    """The servers stand 200 m apart, and differ in speed so that no two places tie."""
    road = {"area": [1200, 0], "radius": 150, "motion": "waypoint", "speed": 40}
    keys = {"servers": 6, "shared_uplink": True, "edge": {"frequency": 3000 + 700 * np.r_[:6]}}
    everywhere, nearby = (small(**keys, positions=road | {"nearest": n}) for n in (None, 2))
    assert (everywhere.seats, nearby.seats) == (6, 2)
    expected, found = (
        todg.simulate(scenario, Backpressure(), slots=300, record=True).to_tasks()
        for scenario in (everywhere, nearby)
    )
    assert set(found["place"]) == set(range(7))
    pd.testing.assert_frame_equal(found, expected)


def test_the_rules_that_compare_use_a_cloud_only_when_it_is_better():
    def shares(edge, cloud):
        keys = {**FAR, "edge": {"frequency": edge}, "cloud": {"frequency": cloud}}
        keys["tasks"] = {"size": {"kind": "choice", "values": [1, 2, 5]}}
        result = choices(small(**PATCHY | keys, shared_uplink=True))
        return np.asarray(result.chosen[0, :, -1] / result.arrived[0])

    comparing = slice(len(RULES) - 2, len(RULES))
    assert (shares(edge=100, cloud=1e5)[comparing] > 0.1).all()
    assert (shares(edge=42000, cloud=10)[comparing] == 0).all()


def test_earliest_finish_drops_under_two_in_a_thousand_on_tang():
    result = todg.simulate(todg.scenario("tang"), EarliestFinish(), slots=100, seeds=300)
    assert result.drop_rate.mean() < 0.002


def test_a_task_migrates_only_if_its_input_is_the_lighter_load():
    servers = pd.DataFrame({"x": [0, 100], "y": 0})
    drive = pd.DataFrame({"time": [0, 1], "x": [5, 105], "y": 0})

    def run(size, result):
        task = {"time": [0], "device": 0, "size": size, "cycles_per_bit": 42000 / size}
        scenario = small(
            devices=1,
            deadline=3,
            local=None,
            positions={"server_file": servers, "device_file": drive, "radius": 500},
            tasks={"path": pd.DataFrame(task | {"result": result})},
            capacity=100,
            downlink=100,
            backhaul={"rate": 10},
        )
        return todg.simulate(scenario, EarliestFinish(chooses_handover=True), slots=10)

    # One slot up, ten to compute, one for the lighter load on the backhaul, and one down.
    for size, result, migrations in (1, 8, 1), (8, 1, 0):
        outcome = run(size, result)
        assert outcome.migrations.tolist() == [migrations]
        assert outcome.delay_mean.tolist() == [13]


def equations(jaxpr, depth=0):
    """Yield every equation, with the number of loops around it."""
    for equation in jaxpr.eqns:
        yield equation, depth
        is_loop = equation.primitive.name in ("while", "scan")
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from equations(inner, depth + is_loop)


def first_devices(weights):
    """A matcher without a loop, which gives channel i to device i."""
    devices = jnp.arange(len(weights))
    return jnp.where(devices < weights.shape[1], devices, -1)


@pytest.mark.parametrize(
    "keys", [{}, {"channels": 2, "shared_uplink": None}], ids=["shared", "channels"]
)
def test_a_batched_slot_has_no_loop_on_data_but_the_matchers_and_no_n_by_n_table(keys):
    devices = 37
    scenario = todg.scenario("vehicles", devices=devices, **keys)
    assert scenario.hands_over and scenario.layout.waypoint

    def run(policy):
        options = {"slots": 99, "seeds": 3, "percentiles": True, "measures": [Choices()]}
        return todg.simulate(scenario, policy, backend="batched", matcher=first_devices, **options)

    program = list(equations(jax.make_jaxpr(run)(EarliestFinish(chooses_handover=True))))
    # One loop at depth 0 draws where the cars start. The other goes over blocks of slots, and a
    # block is a `scan` of a fixed length.
    assert [depth for each, depth in program if each.primitive.name == "while"] == [0, 0]
    shapes = {result.aval.shape for each, _ in program for result in each.outvars}
    assert [shape for shape in shapes if np.prod(shape) % devices**2 == 0 < np.prod(shape)] == []


def test_no_policy_costs_a_large_network_the_cpu_kernel(monkeypatch):
    obstacles = []
    monkeypatch.setattr(kernel, "_blame", obstacles.extend)
    scenario = todg.scenario("tang", devices=1000)
    options = {"slots": 9, "measures": [Choices()], "backend": "serial"}
    jax.make_jaxpr(lambda policy: todg.simulate(scenario, policy, **options))(EarliestFinish())
    assert [str(each.primitive) for each in obstacles] == []
