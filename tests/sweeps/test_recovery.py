"""Real sweeps that are killed, damaged or spread over other processes."""

import errno
import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from worlds import finish, start

import todg_jax as todg

SWEEP = [
    *("scenario.devices=9", "scenario.channels=4", "scenario.servers=2", "slots=12000"),
    *("epsilon=2,5,9", "delta=1", "zeta=0.1", "seeds=40", "chunk=7", "percentiles=false"),
]
CHUNKS = 18
SHORT = [*SWEEP, "slots=100"]
"""For tests that need no time to interfere."""


@pytest.fixture
def unbroken(command, no_plots, tmp_path_factory):
    """One folder for both tests, so the second finds the runs done."""
    folder = tmp_path_factory.getbasetemp() / "unbroken"
    assert not command("sweep", *SWEEP, f"out={folder}")
    return (folder / "runs.csv").read_bytes()


@pytest.fixture
def short(command, no_plots):
    assert not command("sweep", *SHORT, "out=short")
    return Path("short/runs.csv").read_bytes()


def stored(folder):
    return sorted(folder.glob("chunks/[0-9]*.npz"))


def wait_for(process, folder, count):
    deadline = time.monotonic() + 300
    while len(stored(folder)) < count:
        assert process.poll() is None and time.monotonic() < deadline, process.communicate()
        time.sleep(0.01)


@pytest.fixture
def interruptible():
    """A background job ignores Ctrl-C, and its children would inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.slow
@pytest.mark.optimised("runs")
def test_a_killed_and_damaged_sweep_ends_the_same(tmp_path, unbroken, interruptible):
    out = tmp_path / "a"
    for count, stop, status in (2, signal.SIGINT, 130), (6, signal.SIGKILL, -9):
        process = start("sweep", *SWEEP, "out=a", cwd=tmp_path)
        wait_for(process, out, count)
        process.send_signal(stop)
        finish(process, status)
    assert len(stored(out)) < CHUNKS
    with pytest.raises(ValueError, match="not complete"):
        todg.load(out)
    cut, flipped, swapped, *sound = stored(out)
    times = [path.stat().st_mtime_ns for path in sound]
    cut.write_bytes(cut.read_bytes()[:100])
    data = bytearray(flipped.read_bytes())
    data[300] ^= 1
    flipped.write_bytes(data)
    swapped.write_bytes(sound[0].read_bytes())
    finish(start("sweep", *SWEEP, "out=a", cwd=tmp_path))
    assert (out / "runs.csv").read_bytes() == unbroken
    assert [path.stat().st_mtime_ns for path in sound] == times


def test_a_full_disk_loses_nothing(command, monkeypatch, short):
    save = np.savez

    def fill_up(path, **arrays):
        if len(stored(Path("a"))) == 3:
            path.write_bytes(b"half")
            raise OSError(errno.ENOSPC, "No space left on device")
        save(path, **arrays)

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", fill_up)
        assert "No space left" in command("sweep", *SHORT, "out=a")
    assert len(list(Path("a/chunks").iterdir())) == 3
    assert not command("sweep", *SHORT, "out=a")
    assert Path("a/runs.csv").read_bytes() == short


@pytest.mark.slow
@pytest.mark.optimised("runs")
def test_ray_retries_the_chunk_of_a_killed_worker(tmp_path, unbroken):
    pytest.importorskip("ray")
    psutil = pytest.importorskip("psutil")
    process = start("sweep", *SWEEP, "out=a", "executor=ray", "workers=2", cwd=tmp_path)
    wait_for(process, tmp_path / "a", 3)
    busy = []
    while len(busy) < 2:
        assert process.poll() is None, "two workers were never busy at once"
        family = psutil.Process(process.pid).children(recursive=True)
        busy = [child for child in family if "todg_chunk" in "".join(child.cmdline())]
    os.kill(busy[0].pid, signal.SIGKILL)
    assert len(stored(tmp_path / "a")) < CHUNKS - 1
    assert "fork" not in finish(process)
    assert (tmp_path / "a/runs.csv").read_bytes() == unbroken


@pytest.mark.slow
@pytest.mark.optimised("runs")
def test_the_submitit_launcher_ends_in_the_same_files(tmp_path, short):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    launcher = "hydra/launcher=submitit_local", "hydra.launcher.timeout_min=8", "workers=2"
    finish(start("sweep", "-m", *SHORT, *launcher, "out=a", cwd=tmp_path))
    assert (tmp_path / "a/runs.csv").read_bytes() == short
    assert len(list((tmp_path / "a/jobs").rglob("*_result.pkl"))) == 2
    assert {path.name for path in tmp_path.iterdir()} == {"a", "short"}
