import doctest
import io
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from todg_jax.files import limits, read_trace
from todg_jax.files.text import fault, reading


@pytest.mark.parametrize("ticks", [1, 3, 10, 70, 5000])
def test_slots_agree_with_a_fine_grid(save, ticks):
    rng = np.random.default_rng(0)
    steps, values = rng.integers(1, 30, 41), rng.random((42, 2))
    times = np.append(0, steps.cumsum())
    rows = [f"{5 + time / 10:.1f},{a},{b}\n" for time, (a, b) in zip(times, values, strict=True)]
    path = save("".join(rng.permutation(rows)))

    held = np.repeat(values, np.append(steps, int(np.median(steps))), axis=0)
    means = [held[start : start + ticks].mean(axis=0) for start in range(0, len(held), ticks)]
    assert_allclose(read_trace(path, time=0, slot=ticks / 10, scale=2), 2 * np.array(means))

    sums = np.zeros((times[-1] // ticks + 1, 2))
    np.add.at(sums, times // ticks, values)
    assert_allclose(read_trace(path, time=0, slot=ticks / 10, kind="amount"), sums)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("0,1\n1,2\n2,3\n5,4\n", {}, [1, 2, 3, 3, 3, 4]),
        ("0,1\n1,2\n2,3\n5,4\n", {"gaps": "zero"}, [1, 2, 3, 0, 0, 4]),
        ("0,1\n1,2\n2,3\n5,4\n", {"kind": "amount"}, [1, 2, 3, 0, 0, 4]),
        ("0,1\n0,3\n1,5\n", {}, [2, 5]),
        ("0,1\n0,3\n1,5\n", {"kind": "amount"}, [4, 5]),
        ("0,1\n0,3\n1,5\n", {"kind": "count"}, [2, 1]),
        ("0,1\n0,3\n1,5\n", {"repeats": "sum"}, [4, 5]),
        ("0,1\n0,3\n1,5\n", {"repeats": "first"}, [1, 5]),
        ("0,1\n0,3\n1,5\n", {"repeats": "last", "kind": "amount"}, [3, 5]),
        ("2,3\n1,-\n0,1\n", {"missing": "hold"}, [1, 1, 3]),
        ("2,3\n1,\n0,1\n", {"missing": "zero"}, [1, 0, 3]),
        ("9,4\n", {"slot": 0.1}, [4]),
    ],
)
def test_gaps_repeats_and_missing_values(save, text, options, expected):
    assert_array_equal(read_trace(save(text), time=0, **options)[:, 0], expected)


def test_the_docstrings_example():
    (example,) = doctest.DocTestFinder().find(read_trace)
    assert doctest.DocTestRunner().run(example) == (0, 2)


def test_threads_name_their_own_files():
    both_inside = threading.Barrier(2, timeout=60)

    def message(name):
        with reading(name):
            both_inside.wait()
            error = fault("bad")
            both_inside.wait()
        return str(error)

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(message, ["a.csv", "b.csv"])) == ["a.csv: bad", "b.csv: bad"]


def test_without_times_a_row_is_a_slot(save):
    trace = read_trace(save("a,b\n1,2\n3,4\n"), slot=10, scale=0.5)
    assert trace.dtype == np.float64
    assert_array_equal(trace, [[0.5, 1], [1.5, 2]])


@pytest.mark.parametrize(("name", "format"), [("link.txt", "mahimahi"), ("link.up", None)])
def test_mahimahi(save, name, format):
    trace = read_trace(save("5\n5\n104\n105\n305\n", name), format=format, slot=0.1)
    assert_allclose(trace[:, 0], 0.012 * np.array([3, 1, 0, 1]))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("0,1\n1,2\n2,3\n5,4\n", {"time": 0, "gaps": "error"}, "line 4: '5' .* ends a gap"),
        ("0,1\n1,2\n0,3\n", {"time": 0, "repeats": "error"}, "line 3: .* repeats a time"),
        ("1,2\n0,\n", {"time": 0, "missing": "hold"}, "line 2: .* no earlier value"),
        ("0,1\n1,2\n", {"time": 0, "slot": 1e-9}, "over the limit"),
        ("0,1e308\n0.5,1e308\n", {"time": 0, "kind": "amount"}, "overflow"),
        ("0\n1\n", {"time": 0}, "kind='count'"),
        ("0\n1\n", {"kind": "count"}, "give time"),
        ("0\n1.5\n", {"format": "mahimahi"}, "line 2: .* whole number"),
        ("0\n-1\n", {"format": "mahimahi"}, "line 2: .* whole number"),
        ("x\n1\n", {"format": "mahimahi"}, "line 1: .* no header"),
        ("0 1\n", {"format": "mahimahi"}, "line 1: .* one whole number a line"),
        ("0\n", {"format": "mahimahi", "value": 0}, "leave out value"),
    ],
)
def test_faults(save, text, options, message):
    with pytest.raises(ValueError, match=r"file\.csv.*" + message):
        read_trace(save(text), **options)


@pytest.mark.parametrize(
    ("option", "choice"),
    [
        *[(name, "other") for name in ("kind", "format", "gaps", "repeats", "missing", "decimal")],
        *[("slot", slot) for slot in (0, -1, np.nan, np.inf, "1", True)],
        *[("value", value) for value in ([], 1.5, True, [None])],
        ("scale", -1),
        ("time", [0]),
        ("time_format", "weeks"),
    ],
)
def test_bad_options(save, option, choice):
    with pytest.raises(ValueError, match=f"{option}="):
        read_trace(save("1\n"), **{option: choice})


def test_npy(tmp_path):
    path = tmp_path / "trace.npy"
    np.save(path, np.array([[0, 4], [2, 6]], dtype=np.int16))
    assert_array_equal(read_trace(path), [[0, 4], [2, 6]])
    assert_array_equal(read_trace(path, time=0), [[4], [4], [6], [6]])


def test_npz(tmp_path):
    path = tmp_path / "trace.npz"
    np.savez_compressed(path, t=[1, 0], links=[[1, 2], [3, 4]], note=np.array([None]), other=[1])
    assert_array_equal(read_trace(path, value="Links", time="t"), [[3, 4], [1, 2]])
    with pytest.raises(ValueError, match="differ in length"):
        read_trace(path, value=["links", "other"])
    np.savez(tmp_path / "short.npz", labels=[0], links=[[1, 2], [3, 4]])
    with pytest.raises(ValueError, match="too short to label the rows"):
        read_trace(tmp_path / "short.npz", value=[1, 2], time=0, transpose=True)
    with pytest.raises(ValueError, match="no column 'rate'"):
        read_trace(path, value="rate")


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([{}]), "pickles are never loaded"),
        (np.array([1j]), "not real numbers"),
        (np.zeros((2, 2, 2)), "shape"),
        (np.zeros(0), "shape"),
        (np.array([1, np.nan]), "row 1: .* missing"),
        (np.array([1, -2]), "row 1: .* negative"),
    ],
)
def test_bad_arrays(tmp_path, array, message):
    np.save(tmp_path / "trace.npy", array)
    with pytest.raises(ValueError, match=r"trace\.npy.*" + message):
        read_trace(tmp_path / "trace.npy")


@pytest.mark.parametrize("write", [np.save, np.savez_compressed])
def test_cut_off_arrays(save, write):
    stream = io.BytesIO()
    write(stream, np.arange(100.0))
    with pytest.raises(ValueError, match="damaged"):
        read_trace(save(stream.getvalue()[:-30]))


def test_archives_are_measured_before_they_are_unpacked(tmp_path, monkeypatch):
    path = tmp_path / "trace.npz"
    with zipfile.ZipFile(path, "w") as archive, archive.open("rate.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(ValueError, match="1,000,000,000,000 cells is over the limit"):
        read_trace(path)

    monkeypatch.setattr(limits, "MAX_BYTES", 2**20)
    np.savez_compressed(path, np.zeros(2**18))
    with pytest.raises(ValueError, match="unpacks to"):
        read_trace(path)
