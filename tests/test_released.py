"""Every name and argument of the first release's `docs/api.md`, called as a program would."""

import inspect
from pathlib import Path

import jax
import numpy as np
import pytest
from worlds import SLOTS, arrays, small

import todg_jax as todg

SIGNATURES = {
    "simulate": "scenario policy * slots seeds=1 seed=0 warmup=0 matcher='auction' record=False "
    "percentiles=False gradient='difference' window=2048",
    "TODG": "epsilon=50.0 delta=1 zeta=0.1 zeta_device=None zeta_server=None drop_max_device=None "
    "drop_max_server=None",
    "SCA": "epsilon=50.0 buffer=60.0",
    "Greedy": "buffer=60.0 longest=False",
    "Deadline": "deadline delta=1 buffer=None",
    "Decision": "send=None drop=0.0 server_drop=0.0 admit=None max_wait=None server_max_wait=None",
    "Distributed": "graph='ring' home=None servers=None",
    "reset": "scenario seed=0 window=2048",
    "step": "scenario state channel server decision=None buffer=None",
    "match": "weights matcher='auction'",
    "optimum": "scenario",
    "sensitivity": "scenario policy parameters=None measures=('utility','delay_mean') * slots=2000 "
    "seeds=16 seed=0 warmup=0 matcher='auction'",
    "tune": "scenario target measure='delay_mean' * delta=1 slots=2000 seeds=2 seed=0 warmup=0 "
    "steps=20 matcher='auction'",
    "load": "out",
}
MEASURES = """utility paper_utility arrived served dropped_device dropped_server backlog delay_mean
delay_max delay_bound rounds message_volume delay_p50 delay_p95 delay_p99"""
HISTORY = "backlog server_backlog arrivals channel server sent dropped served server_dropped"


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(name):
    parameters = inspect.signature(getattr(todg, name)).parameters
    spelt = [
        p.name + ("" if p.default is p.empty else f"={p.default!r}".replace(" ", ""))
        for p in parameters.values()
    ]
    by_place, _, by_name = (part.split() for part in SIGNATURES[name].partition("*"))
    assert spelt[: len(by_place)] == by_place and set(by_name) <= set(spelt)
    assert all(
        parameters[word.partition("=")[0]].kind.name == "POSITIONAL_OR_KEYWORD" for word in by_place
    )


def test_simulating(x64):
    scenario = todg.Scenario.from_arrays(**arrays(0), send_limit=None)
    result = todg.simulate(
        scenario=scenario,
        policy=todg.TODG(epsilon=5.0, delta=2, zeta=0.1),
        slots=SLOTS,
        seeds=2,
        seed=1,
        warmup=5,
        matcher="auction",
        record=True,
        percentiles=True,
        gradient="pathwise",
        window=2048,
    )
    assert result.check() is result and isinstance(result.utility, jax.Array)
    assert {getattr(result, name).shape for name in MEASURES.split()} == {(2,)}
    assert result.device_served.shape == result.device_delay_max.shape == (2, 9)
    tables = [getattr(result.history, name) for name in HISTORY.split()]
    tables += [result.history.state.device, result.history.state.server]
    assert {table.shape for table in tables} == {(2, SLOTS, 9), (2, SLOTS, 2, 3)}


def test_worlds(tmp_path):
    scenario = todg.scenario(name="paper", devices=9, channels=4, servers=2, types=3, deadline=20)
    assert (scenario.devices, scenario.channels, scenario.servers, scenario.types) == (9, 4, 2, 3)
    assert (scenario.device_type, scenario.deadline) == ((0, 0, 0, 1, 1, 1, 2, 2, 2), (20,) * 9)
    plain = scenario.to_arrays(slots=3, seed=1)
    scaled = scenario.replace(arrival_scale=2, capacity_scale=2, service_scale=2).to_arrays(3, 1)
    assert all(
        (scaled[name] == 2 * plain[name]).all() for name in ("arrivals", "capacity", "service")
    )
    assert (
        todg.Scenario.from_arrays(
            *(plain[k] for k in ("arrivals", "capacity", "service", "device_type")), np.ones((3, 9))
        ).devices
        == 9
    )
    (tmp_path / "a.csv").write_text("t,v\n0,1\n1,3\n")
    options = {
        "value": "v",
        "time": "t",
        "kind": "rate",
        "slot": 2,
        "scale": 2,
        "format": None,
        "gaps": "hold",
        "repeats": "mean",
        "missing": "error",
        "decimal": ".",
        "time_format": "s",
    }
    assert todg.read_trace(path=tmp_path / "a.csv", **options).tolist() == [[4]]


def test_policies():
    scenario = small()
    policy = todg.TODG.for_deadline(scenario=scenario, deadline=200, buffer=40, delta=2)
    assert policy.delay_bounds(scenario).max() <= 200 and policy.utility_gap(scenario) > 0
    assert (
        policy.queue_bounds(scenario).device.max()
        <= policy.queue_bounds(scenario).server.max()
        <= 40
    )
    own = policy.replace(
        zeta_device=np.ones(9), zeta_server=np.ones((2, 3)), drop_max_device=5, drop_max_server=9
    )
    others = (
        todg.SCA(epsilon=3, buffer=4),
        todg.Greedy(buffer=4, longest=True),
        todg.Deadline(deadline=9, delta=2, buffer=4),
    )
    assert all(isinstance(each, todg.Policy) for each in (own, *others))
    state = todg.reset(scenario=scenario, seed=1, window=2048)
    decision = todg.Decision(send=1, drop=0, server_drop=0, admit=1, max_wait=5, server_max_wait=5)
    idle = np.full(9, -1)
    state, outcome = todg.step(
        scenario=scenario, state=state, channel=idle, server=idle, decision=decision, buffer=4
    )
    assert state.rates.shape == (9, 4, 2) and state.seen.slot == 1
    assert outcome._fields == ("link", "flows", "served", "delay_sum", "delay_max", "valid")


@pytest.mark.filterwarnings("ignore:the slope of")
def test_matching_and_analysis():
    matcher = todg.Distributed(graph="line", home=[0, 1, 1], servers=2)
    assert todg.match(weights=np.eye(3), matcher=matcher).tolist() == [0, 1, 2]
    assert todg.optimum(scenario=small()) > 0
    options = {"slots": 50, "seeds": 2, "seed": 1, "warmup": 5, "matcher": "auction"}
    study = todg.sensitivity(
        scenario=small(), policy=todg.TODG(), parameters=["zeta"], measures=["served"], **options
    )
    assert list(study.table)[:6] == [
        "value",
        "level",
        "slope",
        "slope_se",
        "elasticity",
        "elasticity_se",
    ]
    tuned = todg.tune(
        scenario=small(), target=20, measure="delay_mean", delta=2, steps=1, **options
    )
    assert tuned.met and tuned.policy.delta == 2 and tuned.result.utility.shape == (16,)
    stored = todg.load(out=Path(__file__).parent / "sweeps/format_1")
    assert (len(stored.runs), len(stored.summary), stored.config["seeds"], stored.info["runs"]) == (
        6,
        3,
        2,
        6,
    )
