import sys
from pathlib import Path

import pytest

from todg_jax.sweeps import sweeping


@pytest.fixture
def no_plots(monkeypatch):
    """Plots take most of a small sweep's time."""
    monkeypatch.setattr(sweeping, "draw_overview", lambda summary, axes, key, path, _: path.touch())


@pytest.fixture
def module(command, monkeypatch, tmp_path):
    """Write a user's module into the test's folder. It is imported anew, as by a new command."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    names = set()

    def write(name, text):
        Path(f"{name}.py").write_text(text)
        names.add(name)
        for known in names:
            sys.modules.pop(known, None)

    yield write
    for name in names:
        sys.modules.pop(name, None)
