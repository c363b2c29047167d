"""Reading the manual's examples, and comparing what they show with what they print."""

import re
from typing import NamedTuple

from worlds import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]

TOLERANCE = 0.02
"""CPUs round differently, which can turn a close matching, and the runs then drift apart."""

_FENCE = re.compile(r'^```(\w*)(?: title="([^"]+)")?\n(.*?)^```', re.M | re.S)
_NUMBER = re.compile(r"-?\d+(?:\.(\d+))?(?:e([-+]?\d+))?")
_TOKEN = re.compile(rf"\.\.\.|{_NUMBER.pattern}|\w+|\S")


class Block(NamedTuple):
    language: str
    title: str | None
    text: str
    span: tuple[int, int]
    """Where the text stands in its page."""


def blocks(page):
    """Return each fenced block with the `text` block that follows it, or with None."""
    found = [Block(*fence.groups(), fence.span(3)) for fence in _FENCE.finditer(page)]
    outputs = [block if block.language == "text" and not block.title else None for block in found]
    return list(zip(found, [*outputs[1:], None], strict=False))


def agrees(shown, printed):
    """Say whether two texts differ only in spacing, in close numbers, and where `...` stands."""
    tokens = _tokens(printed)
    ends = {0}  # How many of the printed tokens can have been used up so far.
    for token in _tokens(shown):
        if not ends:
            return False
        if token == "...":
            ends = set(range(min(ends), len(tokens) + 1))
        else:
            ends = {end + 1 for end in ends if end < len(tokens) and _close(token, tokens[end])}
    return len(tokens) in ends


def _tokens(text):
    return [token[0] for token in _TOKEN.finditer(text)]


def _close(shown, printed):
    number = _NUMBER.fullmatch(shown)
    if not (number and _NUMBER.fullmatch(printed)):
        return shown == printed
    allowed = TOLERANCE * abs(float(shown))
    decimals, exponent = number.groups()
    if decimals:
        last_digit = 10.0 ** (int(exponent or 0) - len(decimals))
        allowed = max(allowed, 1.001 * last_digit)
    return abs(float(shown) - float(printed)) <= allowed
