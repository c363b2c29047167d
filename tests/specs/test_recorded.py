"""Scenarios that replay traces and tracks."""

import gzip

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import todg_jax as todg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def build(tmp_path):
    """A scenario of one channel, beside these files."""

    def build(files, **keys):
        for name, text in {"s.csv": "x,y\n0,0\n", **files}.items():
            packed = gzip.compress(text.encode()) if name.endswith(".gz") else text.encode()
            (tmp_path / name).write_bytes(packed)
        path = tmp_path / "net.yaml"
        path.write_text("{channels: 1, servers: 1, arrivals: 1, capacity: 1, service: 1}")
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(tmp_path)
            return todg.scenario(path, **keys)

    return build


def trace(path, **keys):
    return {"kind": "trace", "path": path, "offsets": False, **keys}


def series(process):
    spans = zip(process.start, process.length, strict=True)
    return [process.values[start : start + length].tolist() for start, length in spans]


@pytest.mark.parametrize("slot", [0.0005, 0.001, 0.007, 1 / 3, 1, 60])
@pytest.mark.parametrize("times", [[1], [1] * 84, [0, 3, 3, 10], [4, 5, 1234]])
def test_mahimahi_repeats_at_its_last_time(build, slot, times):
    files = {"link.up.gz": "".join(f"{time}\n" for time in times)}
    link = build(files, devices=1, slot=slot, capacity=trace("link.up.gz")).capacity
    # Count each packet's repeats before every boundary, in sixths of a millisecond.
    edges = np.arange(5001)[:, None] * round(slot * 6000)
    passed = -((6 * (np.array(times) - times[0]) - edges) // (6 * times[-1])).sum(1)
    assert_allclose(np.resize(link.values, 5000), 0.012 * np.diff(passed))
    assert_allclose(link.average / slot, 12 * len(times) / times[-1])


def test_mahimahi_over_a_span_and_at_an_odd_slot(build):
    files = {"a.up": "0\n1000\n1001\n2000\n3000\n"}
    part = build(files, devices=1, capacity=trace("a.up", start=1, stop=3)).capacity
    assert_allclose(series(part), [[0.024, 0.012]])
    odd = build(files, devices=1, slot=np.pi, capacity=trace("a.up")).capacity
    assert_allclose(odd.average / np.pi, 0.012 * 5 / 3, rtol=1e-6)
    with pytest.raises(ValueError, match="must be above 0"):
        build({"a.up": "0\n"}, devices=1, capacity=trace("a.up"))


def test_a_glob_with_a_mean_and_a_time_column(build):
    files = {"b1.csv": "time,v\n0,1\n1,3\n", "b2.csv": "v\n5\n"}
    links = build(files, devices=2, slot=0.5, capacity=trace("b?.csv", mean=8)).capacity
    assert series(links) == [[2, 2, 6, 6], [4]]


def test_amounts_by_id_and_spread(build):
    files = {"a.csv": "t,k,v\n0,a,4\n0,b,8\n2,a,2\n2,b,0\n"}
    arrivals = trace("a.csv", time="t", by="k", samples="amount", spread=True, start=1)
    assert series(build(files, devices=2, arrivals=arrivals).arrivals) == [[2, 1, 1], [4, 0, 0]]


def test_tables_in_memory_that_print_alike(build):
    tables = [pd.DataFrame({"v": np.where(np.arange(99) == 50, x, 1)}) for x in (2, 3)]
    mix = build({}, devices=2, arrivals=[trace(table) for table in tables]).arrivals
    assert mix.maximum().tolist() == [2, 3]


def test_a_cap_that_cuts_the_load(build):
    files = {"a.csv": "v\n" + "1\n" * 90 + "10\n"}
    build(files, devices=1, slot=0.001, arrivals=trace("a.csv", cap=9))
    with pytest.warns(UserWarning, match=r"arrivals\.cap: cuts 8% of the load"):
        build(files, devices=1, slot=0.001, arrivals=trace("a.csv", cap=2))


def places(**keys):
    return {"server_file": "s.csv", "device_file": "d.csv", **keys}


def distances(layout, slots):
    def distance(layout, slot):
        return layout.distance(layout.locate(np.uint32(0), slot))

    return jax.jit(jax.vmap(distance, (None, 0)))(layout, np.array(slots, np.int32))[:, 0]


def test_metres_far_from_their_origin(build):
    files = {"s.csv": "691000.1,5334000.1\n", "d.csv": "7,5334400.1,691300.1\n"}
    layout = build(files, positions=places(device_columns=[2, 1])).layout
    assert_allclose(distances(layout, [0]), [[500]], rtol=1e-6)
    assert layout.period == 0 and len(jax.tree.leaves(layout)) == 3
    with pytest.raises(ValueError, match="in metres and device_file in degrees"):
        build({"d.csv": "lat,lon\n1,2\n"}, positions=places())


@pytest.mark.parametrize(("end", "period"), [("hold", 9), ("wrap", 12)])
def test_devices_follow_their_tracks(build, end, period):
    rows = {"a": ([0, 2, 4], [10, 30, 0]), "b": ([0.7, 0.9, 1.6, 3.1], [5, 50, 20, 90])}
    lines = (f"{t},{k},{x},0\n" for k, row in rows.items() for t, x in zip(*row, strict=True))
    scenario = build(
        {"d.csv": "time,id,x,y\n" + "".join(lines)}, slot=0.5, positions=places(end=end)
    )
    slots = np.arange(30)
    seconds = (slots % period if end == "wrap" else slots) / 2
    expected = np.transpose([np.interp(seconds, *row) for row in rows.values()])
    assert (scenario.devices, scenario.layout.period) == (2, period)
    assert_allclose(distances(scenario.layout, slots), expected, atol=1e-4)


def test_tracks_are_exact_in_late_slots(build):
    files = {"d.csv": "time,x,y\n0,0,0\n2000000.001,0,0\n2000000.005,4,0\n"}
    layout = build(files, slot=0.001, positions=places()).layout
    assert_allclose(distances(layout, 2 * 10**9 + np.arange(7))[:, 0], [0, 0, 1, 2, 3, 4, 4])
    with pytest.raises(ValueError, match="over the limit"):
        build(files, slot=0.0001, positions=places())


def test_a_device_has_a_link_only_while_its_track_is_in_reach(build):
    scenario = build({"d.csv": "time,x,y\n0,-300,0\n6,300,0\n"}, positions=places(radius=150))
    assert scenario.to_arrays(8)["capacity"].ravel().tolist() == [0, 0, 1, 1, 1, 0, 0, 0]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("x,y\n10,0\n0,200\n300,0\n", {}),
        ("x,y\n500,0\n0,200\n300,0\n", {"speed": [1, 0, 0]}),
        ("t,id,x,y\n0,1,500,0\n9,1,0,0\n0,2,0,200\n0,3,300,0\n9,3,400,0\n", {}),
    ],
)
def test_devices_out_of_reach_are_counted(build, text, keys):
    with pytest.warns(UserWarning, match=r"d\.csv: no server can reach 2 of the 3 devices"):
        build({"d.csv": text}, positions=places(radius=100, **keys))


def test_decimal_settles_the_thousands_in_positions(build):
    files = {"d.csv": "x;y\n472;0\n1.087;0\n"}
    positions = {"server_file": "s.csv", "device_file": "d.csv", "radius": 500}
    with pytest.warns(UserWarning, match="may have thousands"):
        build(files, positions=positions)
    with pytest.warns(UserWarning, match="no server can reach 1 of the 2"):
        build(files, positions=positions | {"decimal": ","})
