"""The keys of a scenario of whole tasks: what they draw, and how bad ones are refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import todg_jax as todg
from todg_jax.backends.serial.kernel import _obstacles
from todg_jax.world.cells import Grid
from todg_jax.world.noise import Noise

BACKHAUL = {"rate": 30, "latency": 0.3}
DRAWS = 40_000


def small(**keys):
    return todg.scenario("qeco", **{"devices": 9, **keys})


@pytest.mark.parametrize(
    ("size", "law"),
    [
        ({"kind": "uniform", "low": 2, "high": 5}, stats.uniform(2, 3)),
        ({"kind": "exponential", "mean": 3}, stats.expon(scale=3)),
        ({"kind": "lognormal", "mean": 3, "sigma": 0.8}, stats.lognorm(0.8, scale=3 / np.e**0.32)),
        ({"kind": "pareto", "low": 2, "shape": 3}, stats.pareto(3, scale=2)),
        (
            {"kind": "choice", "values": [1, 2, 7], "weights": [5, 0, 3]},
            stats.rv_discrete(values=([1, 7], [5 / 8, 3 / 8])),
        ),
    ],
    ids=["uniform", "exponential", "lognormal", "pareto", "choice"],
)
def test_sizes_follow_their_law_at_any_slot_and_fit_the_kernel(size, law):
    process = small(slot=0.001, tasks={"size": size}).tasks.size

    def draw(seed):
        return process.sample(None, Grid(Noise(seed, 0, jnp.int32(0)), (DRAWS,)))

    traced = jax.jit(draw).trace(np.uint32(1))
    assert not list(_obstacles(traced.jaxpr.jaxpr))
    sizes = np.asarray(traced.lower().compile()(np.uint32(1)))
    assert sizes.mean() == pytest.approx(law.mean(), abs=4 * law.std() / DRAWS**0.5)
    for point in law.ppf([0.1, 0.5, 0.9, 0.99]):
        assert np.mean(sizes <= point) == pytest.approx(law.cdf(point), abs=0.01)


def test_values_go_by_type_and_a_trace_of_sizes_keeps_its_seconds():
    table = pd.DataFrame({"seconds": [0, 1, 2], "mbit": [0.5, 0.25, 0.125]})
    trace = {"kind": "trace", "path": table, "time": "seconds", "end": "error"}
    bursts = {"kind": "on_off", "process": 10, "mean_on": 0.5, "mean_off": 1.5}
    tasks = {"rate": [10, bursts], "size": [trace, 0.1]}
    scenario = todg.scenario("qeco", devices_per_type=[1, 8], tasks=tasks)
    result = todg.simulate(scenario, todg.tasks.Local(), slots=30, seeds=16, record=True)
    rows = result.to_tasks()
    traced = rows.query("device == 0 and seed == 0")["size"]
    assert traced.tolist() == pytest.approx(np.repeat(table.mbit, 10).tolist())
    assert rows.query("device > 0")["size"].to_numpy() == pytest.approx(0.1)
    # A bursty device is on for a quarter of the time, and then stays on for five slots.
    on = np.asarray(result.history.arrived)[:, :, 1:]
    assert on.mean() == pytest.approx(0.25, abs=0.06)
    assert on[:, 1:][on[:, :-1]].mean() == pytest.approx(0.8, abs=0.06)
    with pytest.raises(ValueError, match="30"):
        todg.simulate(scenario, todg.tasks.Local(), slots=31)


@pytest.mark.parametrize(
    "keys",
    [
        {"backhaul": BACKHAUL},
        {"cloud": {"frequency": 1e4}},
        {"downlink": 4},
        {"on_handover": "migrate"},
        {"edge": {"frequency": 1e4}},
        {"shared_uplink": True},
        {"late_sharer": True},
    ],
    ids=lambda keys: next(iter(keys)),
)
def test_a_fluid_scenario_says_where_a_key_of_whole_tasks_belongs(keys):
    with pytest.raises(ValueError, match=f"{next(iter(keys))} is a key of .* whole tasks.*base"):
        todg.scenario("paper", **keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"arrivals": 1}, "arrivals is a key of the fluid model.*tasks.rate"),
        ({"service": 1}, "service is a key of the fluid model.*edge.frequency"),
        ({"tasks": 3}, "tasks must be a mapping"),
        ({"tasks": {"sise": 1}}, "tasks.size"),
        ({"tasks": {"rate": 11}}, "use a slot of 0.0909"),
        ({"tasks": {"size": -1}}, "tasks.size"),
        ({"tasks": {"size": float("nan")}}, "tasks.size"),
        ({"tasks": {"size": {"kind": "on_off"}}}, "make tasks.rate on_off"),
        ({"tasks": {"size": {"kind": "trace", "samples": "count"}}}, "samples does not apply"),
        ({"tasks": {"size": {"kind": "pareto", "low": 1, "shape": 0.1}}}, "at least 0.5"),
        ({"tasks": {"size": {"kind": "choice", "values": []}}}, "tasks.size"),
        ({"tasks": {"size": {"kind": "choice", "values": [[1, 2], [3, 4]]}}}, "list of numbers"),
        ({"tasks": {"cycles_per_bit": {"weights": [1, 2]}}}, "an entry for each value"),
        ({"tasks": {"result": 1}}, "downlink is needed"),
        ({"deadline": None}, "deadline is missing"),
        ({"deadline": 0.05}, "deadline"),
        ({"edge": None}, "edge.frequency is missing"),
        ({"edge": {"frequency": [1, 2, 3]}}, "edge.frequency"),
        ({"edge": {"idle_power": 9, "peak_power": 5}}, "at least idle_power"),
        ({"local": {"frequency": None}}, "local.frequency is missing"),
        ({"channels": 2, "shared_uplink": True}, "set one of the two to null"),
        ({"cloud": {"frequency": 1}}, "cloud needs a backhaul"),
        ({"on_handover": "migrate"}, "on_handover needs a backhaul"),
        ({"on_handover": "follow", "backhaul": BACKHAUL}, "forward"),
        ({"backhaul": {"latency": 1}}, "backhaul.rate is missing"),
        ({"backhaul": {"rate": [1, 2]}}, "backhaul.rate"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        small(**keys)


def test_a_policy_of_the_other_model_is_refused():
    with pytest.raises(ValueError, match=r"TODG is a policy of the fluid model.*whole tasks"):
        todg.simulate(small(), todg.TODG(), slots=10)
    with pytest.raises(ValueError, match=r"Local is a policy of .*whole tasks.*the fluid model"):
        todg.simulate(todg.scenario("paper"), todg.tasks.Local(), slots=10)


def test_tasks_are_drawn_or_listed_and_a_null_key_of_the_other_kind_is_absent():
    table = pd.DataFrame({"time": [0.0], "device": [0], "size": [3.5], "cycles_per_bit": [297]})
    listed = todg.scenario("tang", tasks={"path": table, "rate": None})
    assert listed.devices == 50
    with pytest.raises(ValueError, match=r"tasks\.rate is for drawn tasks"):
        todg.scenario("tang", tasks={"path": table, "rate": 3.0})
    with pytest.raises(ValueError, match=r"tasks\.decimal is for the table"):
        todg.scenario("tang", tasks={"decimal": ","})
