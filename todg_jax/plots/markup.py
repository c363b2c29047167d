"""Tables in LaTeX and Markdown, in which users' text stays text."""

import abc
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

_IN_LATEX = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    # LaTeX's default font has other signs in the places of these.
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    # At the start of a row, these would be read as options of the line break before it.
    "[": "{[}",
    "*": "{*}",
    "ε": r"$\varepsilon$",
    "\N{GREEK SMALL LETTER FINAL SIGMA}": r"$\varsigma$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "∞": r"$\infty$",
}
_GREEK = re.compile(r"GREEK (?P<case>SMALL|CAPITAL) LETTER (?P<name>[A-Z]+)")
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))  # noqa: RUF001
"""The Greek letters for which LaTeX has no command."""
_IN_MARKDOWN = re.compile(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])")
"""The signs that could start some markup. An underscore within a word cannot."""


class Column(NamedTuple):
    """A column of a table. Its heading and unit are plain text, and its cells are marked up."""

    heading: str
    unit: str
    cells: Sequence[str]
    is_numeric: bool


class Markup(abc.ABC):
    """A language in which a table can be written."""

    missing: str
    """What stands for a value that does not exist."""

    def text(self, text: str) -> str:
        """Write any text so that it is shown as it is, on one line."""
        printable = "".join(" " if unicodedata.category(sign) == "Cc" else sign for sign in text)
        return self.escaped(" ".join(printable.split()))

    @abc.abstractmethod
    def escaped(self, text: str) -> str:
        """Escape the signs that have a meaning in this language."""

    @abc.abstractmethod
    def numbers(self, numbers: Sequence[str]) -> str:
        """Write a number, or a mean and a half-width, from their forms in Python."""

    @abc.abstractmethod
    def table(self, columns: Sequence[Column]) -> str:
        """Write the whole table."""


def _aligned(rows: Sequence[Sequence[str]], columns: Sequence[Column]) -> list[list[str]]:
    """Pad the cells, so that the file can also be read as it is."""
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    pads = [str.rjust if column.is_numeric else str.ljust for column in columns]
    return [
        [pad(cell, width) for cell, width, pad in zip(row, widths, pads, strict=True)]
        for row in rows
    ]


def _body(columns: Sequence[Column]) -> list[Sequence[str]]:
    return list(zip(*(column.cells for column in columns), strict=True))


def _latex_sign(sign: str) -> str:
    greek = _GREEK.fullmatch(unicodedata.name(sign, ""))
    if sign in _IN_LATEX or greek is None:
        return _IN_LATEX.get(sign, sign)
    if sign in _LIKE_LATIN:
        return _LIKE_LATIN[sign]
    # Unicode spells lambda without its b.
    name = greek["name"].lower().replace("lamda", "lambda")
    if greek["case"] == "CAPITAL":
        name = name.capitalize()
    return f"$\\{name}$"


class Latex(Markup):
    """A `tabular` that needs only the package booktabs."""

    missing = "--"

    def escaped(self, text: str) -> str:
        # Two hyphens in a row would merge into a dash.
        return re.sub(r"-(?=-)", "-{}", "".join(map(_latex_sign, text)))

    def numbers(self, numbers: Sequence[str]) -> str:
        text = r" \pm ".join(numbers).replace("inf", r"\infty")
        text = re.sub(r"e([-+]\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", text)
        return f"${text}$"

    def table(self, columns: Sequence[Column]) -> str:
        # Units have a row of their own, which keeps the table narrow.
        head = [[self.text(column.heading) for column in columns]]
        if any(column.unit for column in columns):
            head.append([column.unit and self.text(f"({column.unit})") for column in columns])
        rows = [" & ".join(row) + r" \\" for row in _aligned([*head, *_body(columns)], columns)]
        sides = "".join("r" if column.is_numeric else "l" for column in columns)
        lines = [
            rf"\begin{{tabular}}{{{sides}}}",
            r"\toprule",
            *rows[: len(head)],
            r"\midrule",
            *rows[len(head) :],
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join(lines) + "\n"


class Markdown(Markup):
    """A table as GitHub, Jupyter and Pandoc read it."""

    missing = "\N{EN DASH}"

    def escaped(self, text: str) -> str:
        return _IN_MARKDOWN.sub(r"\\\g<0>", text)

    def numbers(self, numbers: Sequence[str]) -> str:
        return " ± ".join(numbers).replace("inf", "∞")

    def _heading(self, column: Column) -> str:
        if column.unit:
            return self.text(f"{column.heading} ({column.unit})")
        return self.text(column.heading)

    def table(self, columns: Sequence[Column]) -> str:
        sides = ["--:" if column.is_numeric else ":--" for column in columns]
        rows = _aligned([list(map(self._heading, columns)), sides, *_body(columns)], columns)
        rows[1] = [cell.replace(" ", "-") for cell in rows[1]]
        return "".join(f"| {' | '.join(row)} |\n" for row in rows)
