"""Input that is too large or too deep is refused before any scenario is built."""

from pathlib import Path

import numpy as np
import pytest

import todg_jax as todg
from todg_jax import _checks
from todg_jax.config import plugins

ONE = {"epsilon": 5, "delta": 1, "zeta": 0.1}
DEEP = 3000


@pytest.fixture(autouse=True)
def _small_machine(command, monkeypatch):
    monkeypatch.setattr(_checks, "memory_limit", lambda: 2.0**30)
    monkeypatch.setattr(plugins, "build", None)
    yield
    assert not Path("results").exists()


def wrapped(wrap, times):
    value = 1
    for _ in range(times):
        value = wrap(value)
    return value


def holding_itself():
    keys = {"kind": "on_off"}
    keys["process"] = keys
    return keys


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"epsilon": range(10**30)}, "epsilon holds over the limit"),
        ({"seed": np.broadcast_to(1, 10**12)}, "seed holds over the limit"),
        ({"graph": [range(10**12)]}, "graph holds over the limit"),
        ({"axes": {"policy.zeta": range(10**12)}}, "policy.zeta holds over the limit"),
        ({"axes": {f"scenario.{k}": range(1, 950) for k in ("devices", "servers")}}, "sizes of"),
        ({"axes": {"scenario.devices": range(10**5, 10**6, 10**3)}}, "this sweep's scenarios"),
        ({"axes": {"scenario.devices": [9, 10**5]}}, "this simulation.* GiB"),
        ({"scenario.servers": 10**4, "scenario.types": 10**4}, "VMs needs about"),
        ({"scenario" + ".a" * DEEP: 1}, "nested deeper"),
    ],
)
def test_a_huge_sweep(keys, message):
    with pytest.raises(ValueError, match=message):
        todg.sweep(**ONE | keys)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: wrapped(lambda inner: {"a": inner}, DEEP), "nested deeper"),
        (lambda: wrapped(lambda inner: (inner,), DEEP), "nested deeper"),
        (holding_itself, "contains itself"),
        (lambda: wrapped(lambda inner: [inner, inner], 40), "over the limit"),
        (lambda: {"high": range(10**12)}, "over the limit"),
    ],
)
def test_a_deep_or_huge_value_from_python(make, message):
    keys = {"base": "paper", "arrivals": make()}
    for call in (
        lambda: todg.scenario("paper", arrivals=make()),
        lambda: todg.scenario(keys),
        lambda: todg.sweep(scenario=keys),
        lambda: todg.sweep(axes={"scenario.arrivals": [make()]}),
        lambda: todg.sweep(hydra=make()),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(
    "argument",
    [
        "epsilon=" + "[" * DEEP + "]" * DEEP,
        "scenario.arrivals=" + "{a:" * DEEP + "1" + "}" * DEEP,
        "epsilon=" + "sort(" * DEEP + "1" + ")" * DEEP,
        "slots=" + "${" * DEEP + "seeds" + "}" * DEEP,
        "hydra.launcher" + ".a" * DEEP + "=1",
    ],
    ids=range(5),
)
def test_a_deep_override(command, argument):
    error = command("sweep", argument)
    assert "nested deeper" in error and len(error) < 200


def test_deep_files(command):
    aliases = "".join(f"a{i + 1}: &a{i + 1} [*a{i}]\n" for i in range(1200))
    Path("aliases.yaml").write_text(f"a0: &a0 1\n{aliases}")
    Path("brackets.yaml").write_text("slots: " + "[" * DEEP + "]" * DEEP)
    Path("dollars.yaml").write_text("slots: '" + "${" * DEEP + "seeds" + "}" * DEEP + "'")
    Path("listed.yaml").write_text("defaults: [sweep, brackets]")
    for index in range(60):
        Path(f"{index}.yaml").write_text(f"base: {index + 1}.yaml")
    for name in "aliases", "brackets", "0":
        with pytest.raises(ValueError, match="nested deeper"):
            todg.scenario(f"{name}.yaml")
    for name in "aliases", "brackets", "dollars", "listed":
        error = command("sweep", "-cn", name)
        assert "nested" in error and len(error) < 300
