"""The floating car data (FCD) that the traffic simulator SUMO writes, as XML or as CSV."""

import re
import sys
from array import array
from collections.abc import Sequence
from xml.parsers import expat

import numpy as np

from todg_jax.files import limits
from todg_jax.files.columns import matches
from todg_jax.files.frames import Frame
from todg_jax.files.text import fault, shorten

TIME = "timestep_time"
"""The name of the times, which are seconds or times of day."""
MOVERS = ("vehicle", "person")
"""The elements that are devices. Containers are cargo."""

_CELLS_IN_A_ROW = 4
_MOST_DEPTH = 10
"""SUMO nests its elements four deep. The parser keeps each open element in memory."""
# SUMO copies its options into a comment. With this one, x is the longitude and y the latitude.
_IN_DEGREES = re.compile(r"""<fcd-output\.geo\s+value=["'](true|1|yes|on|x)["']""", re.IGNORECASE)


def movers_in(names: Sequence[str]) -> list[str]:
    """List the kinds of device that have columns in a table, if it is SUMO's CSV."""
    if not matches(names, TIME):
        return []
    return [kind for kind in MOVERS if matches(names, f"{kind}_x")]


def person_label(label: str) -> str:
    """Set a person's id apart from a vehicle's, since SUMO lets the two be the same."""
    return f"person {label}"


class _Collector:
    """Gathers a row for each vehicle or person in each step, as the parser meets them."""

    def __init__(self, parser: expat.XMLParserType) -> None:
        self.parser = parser
        self.depth = 0
        self.in_degrees = False
        self.time: str | None = None
        self.times: list[str] = []
        self.ids: list[str] = []
        self.is_person = array("b")
        self.coordinates = array("d")

    def fault(self, cause: str) -> ValueError:
        return fault(cause, self.parser.CurrentLineNumber)

    def doctype(self, *_: object) -> None:
        # Entities can only be declared in there, so none is ever expanded or fetched.
        raise self.fault("XML with a DOCTYPE is not read; SUMO writes none, so delete it")

    def comment(self, text: str) -> None:
        if _IN_DEGREES.search(text):
            self.in_degrees = True

    def start(self, name: str, attributes: dict[str, str]) -> None:
        self.depth += 1
        if self.depth > _MOST_DEPTH:
            raise self.fault(f"nested deeper than the limit of {_MOST_DEPTH}")
        try:
            if name == "timestep":
                self.time = attributes["time"].strip()
            elif name in MOVERS:
                self.add(name, attributes["id"], attributes["x"], attributes["y"])
        except KeyError as missing:
            remedy = "write id, x and y with --fcd-output.attributes"
            raise self.fault(f"<{name}> has no {missing}; {remedy}") from None

    def end(self, name: str) -> None:
        self.depth -= 1
        if name == "timestep":
            self.time = None

    def add(self, kind: str, label: str, x: str, y: str) -> None:
        if self.time is None:
            raise self.fault(f"<{kind}> is outside any <timestep>")
        try:
            self.coordinates.extend((float(x), float(y)))
        except ValueError:
            raise self.fault(f"{shorten(x)!r} and {shorten(y)!r} are not two numbers") from None
        self.times.append(self.time)
        # An id comes again in each step, and is kept once.
        self.ids.append(sys.intern(label))
        self.is_person.append(kind == "person")


def read_fcd(text: str) -> Frame:
    """Read SUMO's XML into the columns of times, `id`, and `x` and `y` or `lon` and `lat`."""
    limits.check_cells(_CELLS_IN_A_ROW * text.count("<"))
    parser = expat.ParserCreate()
    rows = _Collector(parser)
    parser.StartDoctypeDeclHandler = rows.doctype
    parser.CommentHandler = rows.comment
    parser.StartElementHandler = rows.start
    parser.EndElementHandler = rows.end
    # Blank lines before the declaration are harmless, though the standard forbids them.
    text = re.sub(r"\A(\s++)<\?xml[^>]*>", r"\1", text, count=1)
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = f"broken XML ({expat.ErrorString(error.code)}); check that SUMO ran to its end"
        raise fault(cause, error.lineno) from None
    if not rows.ids:
        raise fault("no vehicle or person in any step")
    ids = rows.ids
    if not all(rows.is_person):
        for row in np.flatnonzero(rows.is_person):
            ids[row] = person_label(ids[row])
    pair = ["x", "y"]
    if rows.in_degrees:
        pair = ["lon", "lat"]
    x, y = np.reshape(rows.coordinates, (-1, 2)).T
    return Frame(["time", "id", *pair], [rows.times, ids, x, y], {"format": "sumo"})
