"""Every example in the README, the docs and the docstrings runs."""

import doctest
import json
import re
import sys
import types
from pathlib import Path

import pytest
from worlds import ROOT

import todg_jax as todg

PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if "```python" in page.read_text("utf-8")
]
LONG = "README.md", "api.md", "deadline.md", "sensitivity.md"
BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```', re.M | re.S)


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.optimised] * (page.name in LONG)) for page in PAGES],
    ids=lambda page: page.name,
)
def test_page(page, command, monkeypatch, tmp_path):
    """A block with a title is saved under that name, Python is run, and `console` is a command."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "example", module := types.ModuleType("example"))
    for language, title, text in BLOCK.findall(page.read_text("utf-8")):
        if title:
            Path(title).write_text(text, "utf-8")
        elif language == "python":
            exec(compile(text, page.name, "exec"), vars(module))
        elif language == "console":
            assert not command(*text.removeprefix("python -m todg_jax.").split())


def test_the_tutorial(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "notebook", module := types.ModuleType("notebook"))
    for cell in json.loads((ROOT / "docs/start/tutorial.ipynb").read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), vars(module))
    assert module.stored.info["timing"]["runs_computed"] == 9 * 6
    assert Path("frontier.pdf").read_bytes().startswith(b"%PDF")


def test_no_two_sweeps_of_the_docs_collide():
    """Two commands may share a folder only if the second one extends the first."""
    texts = [path.read_text("utf-8") for path in (ROOT / "README.md", *ROOT.glob("docs/**/*.md"))]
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
    found = doctest.DocTestFinder().find(PUBLIC[name], name)
    assert found[0].examples
    for docstring in found:
        assert not doctest.DocTestRunner().run(docstring).failed


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs/reference/api.md").read_text("utf-8")
    assert [name for name in todg.__all__ if f"`{name}" not in page] == []
