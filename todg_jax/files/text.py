"""The text of errors and warnings about a file.

A reader opens `with reading(path)` once, at the top. Below that, `fault` and `doubt` put the
file's name before each message, so no other function needs to know the path.
"""

import inspect
import os
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import takewhile

FilePath = str | os.PathLike[str]

# Each thread has its own value, so threads may read different files at once.
_FILE_NAME: ContextVar[FilePath] = ContextVar("file_name", default="the data")


class BadFile(ValueError):
    """An error that already names the file and the cause."""


@contextmanager
def reading(source: object) -> Iterator[FilePath]:
    """Name `source`, a path or a table in memory, in the messages of the block. Yields the name."""
    if not isinstance(source, str | os.PathLike):
        source = f"the {type(source).__name__}"
    token = _FILE_NAME.set(source)
    try:
        yield source
    finally:
        _FILE_NAME.reset(token)


def fault(cause: str, line: int | None = None, *, counted_in: str = "line") -> BadFile:
    """Make the error for the file being read. A table without lines is `counted_in` rows."""
    if line is None:
        return BadFile(f"{_FILE_NAME.get()}: {cause}")
    return BadFile(f"{_FILE_NAME.get()}, {counted_in} {line}: {cause}")


@contextmanager
def intact(kind: str) -> Iterator[None]:
    """Blame the file for whatever a library raises on reading it, which may be of any class."""
    try:
        yield
    except BadFile:
        raise
    except ImportError as error:
        remedy = "pip install 'todg-jax[files]'"
        raise fault(f"reading {kind} needs the extra 'files' ({error}): {remedy}") from None
    except Exception as error:
        first_line = str(error).partition("\n")[0]
        raise fault(f"a damaged {kind} file: {shorten(first_line, 200)}") from None


def doubt(cause: str, remedy: str) -> None:
    """Warn that the file being read has a second reading, and say what settles it."""
    warn(_FILE_NAME.get(), f"{cause}; {remedy}")


def warn(subject: FilePath, doubt: str) -> None:
    """Warn of a reading that may be wrong, at the line where the user called the package."""
    stack = traceback.walk_stack(inspect.currentframe())
    modules = (frame.f_globals.get("__name__", "") for frame, _ in stack)
    ours = list(takewhile(lambda name: name.startswith("todg_jax."), modules))
    warnings.warn(f"{subject}: {doubt}", UserWarning, stacklevel=len(ours) + 1)


def shorten(text: str, length: int = 60) -> str:
    """Cut a text to fit in a message."""
    if len(text) <= length:
        return text
    return text[:length] + "..."
