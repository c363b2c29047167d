"""The shapes that are written in the annotations are true."""

import os
import subprocess
import sys

from worlds import ROOT, finish


def test_runs_have_the_written_shapes():
    paths = filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(paths)}
    command = [sys.executable, ROOT / "tests" / "checked_shapes.py"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    finish(subprocess.Popen(command, env=env, **pipes))
