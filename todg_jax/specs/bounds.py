"""Refusing keys that are too deep or too many, before anything walks or copies them."""

from collections.abc import Mapping

import jax
import numpy as np

PATH_KEYS = ("path", "server_file", "device_file")
"""The keys that name files, or hold tables in their place."""
MOST_DEPTH = 50
"""Far more levels than any scenario needs, and far fewer than Python can recurse through."""
MOST_VALUES = 10_000_000
"""Enough for ten lists with a value for each of the most devices."""


def require_shallow(name: str, depth: int) -> None:
    """Refuse something with so many levels, if they are too many."""
    if depth > MOST_DEPTH:
        raise ValueError(
            f"{name:.40} is nested deeper than the limit of {MOST_DEPTH}, or contains itself"
        )


def require_bounded(name: str, value: object, most: int = MOST_VALUES) -> None:
    """Refuse a value that is nested too deeply, or that holds over `most` values."""
    # A list that appears many times is walked once, or else 50 levels could take 2**50 steps.
    known: dict[tuple[int, int], int] = {}

    def count(part: object, depth: int) -> int:
        if isinstance(part, range):
            # The slice keeps the length within what `len` can return.
            return len(part[: most + 1])
        if isinstance(part, np.ndarray | jax.Array):
            return part.size
        if not isinstance(part, list | tuple | Mapping):
            return 1
        require_shallow(name, depth)
        if (id(part), depth) not in known:
            inner = sum(count(each, depth + 1) for each in _contents(part))
            known[id(part), depth] = max(inner, 1)
        return known[id(part), depth]

    if count(value, 1) > most:
        raise ValueError(f"{name:.40} holds over the limit of {most:,} values; give fewer")


def _contents(part: list | tuple | Mapping) -> list | tuple:
    """What a container holds, without arrays that stand for files. Their readers limit those."""
    if not isinstance(part, Mapping):
        return part
    return [part[key] for key in part if key not in PATH_KEYS or not hasattr(part[key], "shape")]
