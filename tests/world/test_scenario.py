import numpy as np
import pytest
from worlds import arrays, small

import todg_jax as todg
from todg_jax.files import read_yaml

TEXT = """\
# Café network
devices_per_type: [1, 3]
channels: 2
servers: 1
slot: 5e-1
arrivals: {kind: Trace, path: données/load.csv, time: t, value: [a, b], offsets: false, end: END}
capacity: 1e3
service: [2, 4]
deadline: [5, 20.2]
"""


@pytest.fixture
def write(tmp_path):
    (tmp_path / "données").mkdir()
    (tmp_path / "données/load.csv").write_text("t,a,b\n0,2,20\n0.5,4,40\n1,6,60\n")

    def write(end="wrap", encoding="utf-8", newline="\n"):
        (tmp_path / "net.yaml").write_text(TEXT.replace("END", end), encoding, newline=newline)
        return tmp_path / "net.yaml"

    return write


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_people_save_it(write, encoding):
    scenario = todg.scenario(write(encoding=encoding, newline="\r\n"))
    world = scenario.to_arrays(4)
    assert (scenario.device_type, scenario.deadline) == ((0, 1, 1, 1), (10, 40, 40, 40))
    assert world["arrivals"].tolist() == [[x, 10 * x, x, 10 * x] for x in (1, 2, 3, 1)]
    assert (world["capacity"] == 500).all() and (world["service"] == [1, 2]).all()


def test_the_end_of_a_trace(write):
    for end, last in ("hold", [3, 3]), ("zero", [0, 0]), ("wrap", [1, 2]):
        assert todg.scenario(write(end)).to_arrays(5)["arrivals"][:, 0].tolist() == [1, 2, 3, *last]
    with pytest.raises(ValueError, match="last 3 slots"):
        todg.simulate(todg.scenario(write("error")), todg.TODG(), slots=4)


def test_offsets_are_seeded_shifts_and_packets_are_amounts(tmp_path):
    (tmp_path / "link.up").write_text("".join(f"{500 * slot}\n" * (slot + 1) for slot in range(20)))
    scenario = small(slot=0.5, capacity={"kind": "trace", "path": tmp_path / "link.up"})
    first, second = (np.round(scenario.to_arrays(20, seed)["capacity"] / 0.012) for seed in (0, 1))
    # The period is 19 slots, and its last 20 packets join the first one of the next.
    assert set(np.unique(first)) == {*range(2, 20), 21}
    assert (np.diff(np.minimum(first, 20), axis=0) % 19 == 1).all()
    assert len(np.unique(first[0])) > 15 and (first != second).any()


def test_a_mapping_means_what_a_file_does(write, monkeypatch):
    expected = todg.scenario(write(), capacity=4).to_arrays(4)
    monkeypatch.chdir(write().parent)
    for keys in read_yaml("net.yaml"), {"base": "net.yaml", "name": "mine"}:
        before = dict(keys)
        np.testing.assert_equal(todg.scenario(keys, capacity=4).to_arrays(4), expected)
        assert keys == before


def test_types_and_overrides():
    assert todg.scenario("paper", devices=7).device_type == (0, 0, 0, 1, 1, 2, 2)
    six = todg.scenario("paper", types=6, devices_per_type=1, arrivals={"low": [1, 0.6, 0.4]})
    np.testing.assert_allclose(six.to_arrays(1)["arrivals"][0], [1, 0.6, 0.4] * 2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"devics": 3}, "did you mean 'devices'"),
        ({"devices": 2.5}, "devices must be a whole number"),
        ({"devices": 10**6, "channels": 10**5}, "too large"),
        ({"capacity": {"hihg": 1}}, "did you mean 'capacity.high'"),
        ({"capacity": {"low": 2}}, "low must not be above high"),
        ({"capacity": {"high": "1,5"}}, "capacity.high must be a number"),
        ({"capacity": {"kind": "gauss"}}, "unknown capacity.kind"),
        ({"arrivals": -1}, "arrivals must be at least 0"),
        ({"arrivals": [1, 2], "repeat_types": False}, "arrivals has 2 entries"),
        ({"arrivals": {"kind": "poisson", "rate": 1, "size": 1}}, "arrivals.cap is missing"),
        ({"arrivals": {"kind": "on_off", "process": 1, "mean_on": 0.1, "mean_off": 2}}, "one slot"),
        ({"arrivals": {"kind": "trace", "path": "absent.csv"}}, "absent.csv"),
        ({"service": {"kind": "rayleigh"}}, "capacity only"),
        ({"service": None}, "service is missing"),
        ({"outages": [{"server": 3, "start": 0, "end": 1}]}, "server must be"),
        ({"utility": {"weight": 0}}, "above 0"),
    ],
)
def test_bad_keys(keys, message):
    with pytest.raises(ValueError, match=f"scenario paper: .*{message}"):
        todg.scenario("paper", **keys)


def test_bad_names(tmp_path):
    (tmp_path / "loop.yaml").write_text("base: loop.yaml")
    for name, message in (
        ("papr", "did you mean"),
        ("no.yaml", "no.yaml"),
        (tmp_path / "loop.yaml", "own base"),
    ):
        with pytest.raises(ValueError, match=message):
            todg.scenario(name)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"capacity": np.ones((160, 8, 4, 2))},
            r"capacity must have shape \(T,N,L,M\) with T=160, N=9",
        ),
        ({"service": np.ones((160, 2))}, "service must have shape"),
        ({"arrivals": np.full((160, 9), np.nan)}, r"arrivals .* nan at \[0, 0\]"),
        ({"device_type": np.full(9, 3)}, "from 0 to 2"),
        ({"send_limit": -np.ones((160, 9))}, "send_limit must be at least 0"),
    ],
)
def test_bad_arrays(change, message):
    with pytest.raises(ValueError, match=message):
        todg.Scenario.from_arrays(**arrays(0) | change)
