"""Copy the public docstrings into docs/reference/api.md, as Markdown.

The page says what goes where. Between `<!-- docstrings: NAME ... -->` and `<!-- end -->`, the text
is replaced by the entries of those names. The rest of the page is written by hand.
"""

import ast
import dataclasses
import inspect
import itertools
import re
import textwrap
from pathlib import Path

import todg_jax as todg
from todg_jax.analysis.sensitivity import Sensitivity
from todg_jax.analysis.training import Trained
from todg_jax.fluid.tuning import Tuned
from todg_jax.sweeps.results import Results
from todg_jax.tasks.result import Result as TaskResult

PAGE = Path(__file__).parents[1] / "docs/reference/api.md"

RETURNED = {
    "stored": Results,
    "study": Sensitivity,
    "trained": Trained,
    "tuned": Tuned,
    "result": TaskResult,
}
"""The classes that users get and never make, by the variable that holds one in the manual."""

WIDTH = 88
"""A signature of so many characters fits the site's page without a scroll bar."""

REGION = re.compile(r"(<!-- docstrings: (.*?) -->\n).*?(<!-- end -->)", re.S)
SECTION = re.compile(
    r"^(Args|Attributes|Returns|Raises|Warns|Example):\n((?:(?: {4}.*)?\n)*)", re.M
)
EXAMPLE = re.compile(r"^>>> .*\n(?:.+\n)*", re.M)
ASSUMED = re.compile(r"^>>> import (todg_jax as todg|jax|jax.numpy as jnp|numpy as np)\n", re.M)


def find(name: str) -> object:
    """Return the object that a dotted name stands for."""
    first, *rest = name.split(".")
    found = RETURNED.get(first) or getattr(todg, first)
    for part in rest:
        found = getattr(found, part)
    return found


def signature(name: str, thing: object) -> str:
    """Write out a call with its defaults, or nothing for a class that users do not call."""
    if inspect.isclass(thing) and not is_called(thing):
        return ""
    whole = inspect.signature(thing)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in whole.parameters.values()
        if parameter.name != "self"
    ]
    call = name + str(inspect.Signature(parameters)).replace("'", '"')
    call = call.replace(f"={dataclasses.MISSING!r}", "=...")
    lines = textwrap.fill(call, WIDTH, subsequent_indent="    ", break_long_words=False)
    return f"```py\n{lines}\n```\n\n"


def is_called(cls: type) -> bool:
    """Say whether users make a class's objects, as they do a policy's and not a result's."""
    if issubclass(cls, todg.Policy | todg.tasks.Policy):
        return bool(dataclasses.fields(cls))
    return cls is todg.Decision or "Args:" in inspect.getdoc(cls)


def section(found: re.Match) -> str:
    """Turn a section of a docstring, such as `Args:`, into a list or a paragraph."""
    title = found[1]
    body = textwrap.dedent(found[2]).strip()
    if title == "Example":
        return f"{body}\n\n"
    if title == "Returns":
        return f"**Returns:** {body}\n\n"
    if title in ("Raises", "Warns"):
        return re.sub(r"^(\w+):", rf"**{title}** `\1`:", body, flags=re.M) + "\n\n"

    def item(names: re.Match) -> str:
        return "- " + re.sub(r"\*{0,2}\w+", r"`\g<0>`", names[0])

    return re.sub(r"^\*{0,2}\w[\w, ]*:", item, body, flags=re.M) + "\n\n"


def attributes(cls: type) -> str:
    """List the fields and properties of a class that have a docstring of their own."""
    body = ast.parse(inspect.getsource(cls)).body[0].body
    texts = {
        field.target.id: text.value.value
        for field, text in itertools.pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }
    for name, member in vars(cls).items():
        if isinstance(member, property) and member.__doc__:
            texts[name] = member.__doc__
    return "".join(f"\n- `{name}`: {' '.join(text.split())}" for name, text in texts.items())


def entry(name: str) -> str:
    """Return the heading, the signature and the docstring of one name."""
    thing = find(name)
    is_returned = name.split(".")[0] in RETURNED
    call = name if is_returned else f"todg.{name}"

    def example(found: re.Match) -> str:
        code = re.sub(r" +# doctest:.*", "", ASSUMED.sub("", found[0]))
        # A docstring may call its own subject by its bare name, which a reader has not imported.
        code = re.sub(rf"(?<![\w.]){re.escape(name)}\(", f"{call}(", code)
        return f"```pycon\n{code}```\n"

    text = SECTION.sub(section, inspect.getdoc(thing) + "\n")
    text = EXAMPLE.sub(example, text)
    text = re.sub(r"\bdocs/(\w+/([\w-]+\.md))", r"[\2](../\1)", text)
    if name in RETURNED:
        text += attributes(thing)
    return f"### `{name}`\n\n{signature(call, thing)}{text.strip()}\n\n"


def filled(page: str) -> str:
    """Return the page with the present docstrings in it."""

    def region(found: re.Match) -> str:
        start, names, end = found.groups()
        return start + "\n" + "".join(map(entry, names.split())) + end

    return REGION.sub(region, page)


if __name__ == "__main__":
    PAGE.write_text(filled(PAGE.read_text("utf-8")), "utf-8")
