"""Every example in the README, the manual and the docstrings runs, and prints what it shows.

CONTRIBUTING.md says how an example is written. With UPDATE_DOCS=1, wrong outputs are rewritten.
"""

import contextlib
import doctest
import io
import json
import os
import re
import runpy
import shlex
import sys
import textwrap
import types
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from manual import PAGES, agrees, blocks
from worlds import ROOT

import todg_jax as todg

pytestmark = pytest.mark.slow

LONG = "README.md", "api.md", "sensitivity.md"
"""The pages whose runs are long enough to repay a full compilation."""

WIDTH = 88
"""Messages are wrapped to this width, so that an updated page needs no scroll bar."""


@contextlib.contextmanager
def _screen():
    """Collect what is printed, with each of the library's warnings as a line of it."""

    def show(message, category, *_):
        print(textwrap.fill(f"{category.__name__}: {message}", WIDTH))

    with contextlib.redirect_stdout(io.StringIO()) as screen, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = show
        yield screen


def _run_python(code, shown, module):
    """Return what the code prints. That includes an error, if the page shows one of its kind."""
    with _screen() as screen:
        try:
            exec(compile(code, "example.py", "exec"), vars(module))
        except Exception as error:
            if f"{type(error).__name__}: " not in shown:
                raise
            print(textwrap.fill(f"{type(error).__name__}: {error}", WIDTH))
    return screen.getvalue()


def _run_commands(lines, command):
    with _screen() as screen:
        for line in lines.replace("\\\n", " ").splitlines():
            assert not command(
                *shlex.split(line.removeprefix("python -m todg_jax."), comments=True)
            )
    return screen.getvalue()


def _page_cases():
    for page in PAGES:
        if re.search("^```(python|console)", page.read_text("utf-8"), re.M):
            marks = [pytest.mark.optimised] if page.name in LONG else []
            yield pytest.param(page, marks=marks, id=page.relative_to(ROOT).as_posix())


@pytest.mark.parametrize("page", list(_page_cases()))
def test_page(page, command, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "example", module := types.ModuleType("example"))
    text = page.read_text("utf-8")
    wrong = []
    for block, output in blocks(text):
        if block.title:
            Path(block.title).write_text(block.text, "utf-8")
            sys.modules.pop(Path(block.title).stem, None)  # Another page may use the same name.
            continue
        if block.language == "python":
            printed = _run_python(block.text, output.text if output else "", module)
        elif block.language == "console":
            printed = _run_commands(block.text, command)
        else:
            continue
        if output and not agrees(output.text, printed):
            wrong.append((output, printed))

    if os.environ.get("UPDATE_DOCS"):
        for output, printed in reversed(wrong):
            start, end = output.span
            text = text[:start] + re.sub(" +$", "", printed, flags=re.M) + text[end:]
        page.write_text(text, "utf-8")
    else:
        faults = [f"It shows\n{output.text}but prints\n{printed}" for output, printed in wrong]
        assert not faults, "\n".join(faults)


@pytest.mark.parametrize(
    ("shown", "printed", "expected"),
    [
        ("utility 9.39\ndelay 118", "utility  9.41 delay 119", True),
        ("0.02 in ... s", "0.03 in 1 min 4 s", True),
        ("utility 9.39", "utility 9.9", False),
        ("utility 9.39", "utility nan", False),
        ("utility 9.39", "delay 9.39", False),
        ("5 slots", "6 slots", False),
        ("0.5", "-0.5", False),
        ("1.0e-05", "3.0e-05", False),
        ("a ... b", "a b c", False),
        ("", "a", False),
        ("a", "", False),
    ],
)
def test_a_shown_output_may_differ_only_a_little(shown, printed, expected):
    assert agrees(shown, printed) == expected


def test_the_tutorial_prints_what_it_stores(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "notebook", module := types.ModuleType("notebook"))
    monkeypatch.setattr("matplotlib.pyplot.show", lambda: None)
    cells = json.loads((ROOT / "docs/start/tutorial.ipynb").read_text("utf-8"))["cells"]
    pictures = 0
    for cell in cells:
        if cell["cell_type"] == "code":
            shown = "".join(line for output in cell["outputs"] for line in output.get("text", []))
            printed = _run_python("".join(cell["source"]), shown, module)
            assert agrees(shown, printed), f"Run scripts/run_tutorial.py. It prints\n{printed}"
            pictures += sum("image/png" in output.get("data", {}) for output in cell["outputs"])
    assert pictures == 2
    assert os.listdir() == ["results"]


def test_no_two_sweeps_of_the_docs_collide():
    """Two commands may share a folder only if the second one extends the first."""
    texts = [path.read_text("utf-8") for path in PAGES]
    folders = re.findall(r"""\bout"?[=:] ?"?(results/\w+)""", "".join(texts))
    assert {name for name in folders if folders.count(name) > 1} == {"results/growing"}


PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (todg, todg.envs, todg.tasks)
    for name in module.__all__
    if callable(getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example_that_runs(name, command):
    """It may use only its own subject, and what the reference says that it imports."""
    known = {"jax": jax, "jnp": jax.numpy, "np": np, name.split(".")[-1]: PUBLIC[name]}
    found = doctest.DocTestFinder().find(PUBLIC[name], name, globs=known | {"__name__": "example"})
    assert found[0].examples
    for docstring in found:
        assert not doctest.DocTestRunner().run(docstring).failed


def test_the_reference_has_the_present_docstring_of_every_public_name():
    page = (ROOT / "docs/reference/api.md").read_text("utf-8")
    filled = runpy.run_path(str(ROOT / "scripts/make_reference.py"))["filled"]
    is_current = page == filled(page)
    assert is_current, "Run scripts/make_reference.py."
    names = [name.removeprefix("todg_jax.") for name in PUBLIC]
    assert [name for name in names if f"### `{name}`" not in page] == []
