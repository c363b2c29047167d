"""The scripts' choice of an extra, with a stand-in for NVIDIA's tool."""

import os
import shutil
import subprocess
import sys

import pytest
from worlds import ROOT


@pytest.mark.skipif(sys.platform != "linux", reason="JAX has CUDA only on Linux")
@pytest.mark.parametrize(
    ("tool", "variables", "extra"),
    [
        ("echo '580.65.06, 8.0'", {}, "[cuda13]"),
        ("echo '580.65.06, 12.0'", {}, "[cuda13]"),
        ("echo '580.65.06, 8.0'; echo '580.65.06, 7.0'", {}, "[cuda12]"),
        ("echo '535.104.05, 8.0'", {}, "[cuda12]"),
        ("echo '470.82.01, 8.0'", {}, ""),
        ("echo 'No devices were found'; exit 6", {}, ""),
        ("echo '580.65.06, 8.0'", {"JAX_PLATFORMS": "cpu"}, ""),
        ("echo '580.65.06, 8.0'", {"CUDA_VISIBLE_DEVICES": ""}, ""),
    ],
)
def test_run_installs_the_cuda_that_the_driver_can_run(tmp_path, tool, variables, extra):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    (tmp_path / "pyproject.toml").touch()
    programs = tmp_path / ".venv/bin"
    programs.mkdir(parents=True)
    for name, text in {"python": 'echo "$@"', "nvidia-smi": tool}.items():
        (programs / name).write_text(f"#!/bin/sh\n{text}\n")
        (programs / name).chmod(0o755)
    env = {"PATH": f"{programs}:{os.environ['PATH']}", **variables}
    done = subprocess.run([tmp_path / "scripts/run"], env=env, capture_output=True, text=True)
    assert f"--editable {tmp_path}{extra}\n" in done.stderr
    assert "-m todg_jax.sweep" in done.stdout
