"""Bytes on disk to text, whichever program saved them."""

import codecs
import inspect
import os
import stat
import traceback
import unicodedata
import warnings
from itertools import takewhile
from pathlib import Path

FilePath = str | os.PathLike[str]

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
_PACKED = (b"\x1f\x8b", b"PK\x03\x04", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"\xd0\xcf\x11\xe0")
# Soft hyphens, spaces and joiners of no width, and marks of the direction of writing. They come
# along with text that is copied from a web page or a PDF.
_INVISIBLE = (
    "\xad\u034f\u061c\u180e\u200b\u200c\u200d\u200e\u200f\u202a\u202b\u202c\u202d\u202e"
    "\u2060\u2061\u2062\u2063\u2064\u2066\u2067\u2068\u2069\ufe0e\ufe0f\ufeff"
)


def visible(text: str) -> str:
    """The text without the characters that leave no trace on a screen."""
    if not text.isascii():
        for character in _INVISIBLE:
            text = text.replace(character, "")
    return text


def as_seen(label: str) -> str:
    """One spelling for all labels that look alike, whatever spaces and accents they are made of."""
    return " ".join(unicodedata.normalize("NFC", visible(label)).replace("\0", "").split())


def fault(path: FilePath, cause: str, line: int | None = None) -> ValueError:
    """The error for a bad file."""
    return ValueError(f"{path}: {cause}" if line is None else f"{path}, line {line}: {cause}")


def warn(subject: FilePath, doubt: str) -> None:
    """Warn of a reading that may be wrong, at the line where the user called the package."""
    here = inspect.currentframe()
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(here))
    inside = sum(1 for _ in takewhile(lambda name: name.startswith("todg_jax."), modules))
    warnings.warn(f"{subject}: {doubt}", UserWarning, stacklevel=inside + 1)


def shorten(text: str, length: int = 60) -> str:
    """Text cut to fit in a message."""
    return text if len(text) <= length else text[:length] + "..."


def read_bytes(path: FilePath, limit: int) -> bytes:
    """The content of a regular file of at most `limit` bytes."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name a file, not {shorten(repr(path))}")
    file = Path(os.path.expanduser(path))
    try:
        status = file.stat()
        if not stat.S_ISREG(status.st_mode):
            raise fault(path, "not a regular file")
        if status.st_size > limit:
            raise fault(path, f"{status.st_size:,} bytes is over the limit of {limit >> 20} MiB")
        return file.read_bytes()
    except OSError as error:
        raise fault(path, f"cannot be read: {error.strerror}") from None


def decode(path: FilePath, data: bytes) -> tuple[str, bool]:
    """Text with plain line ends, and whether Windows-1252 stood in for bytes that are not UTF-8."""
    if data.startswith(_PACKED):
        raise fault(path, "an archive or a workbook, not text; unpack it, or save it as CSV")
    encoding = _encoding(data)
    try:
        text, guessed = data.decode(encoding), False
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise fault(path, f"broken {encoding.upper()} text: {error.reason}", line) from None
        text, guessed = data.decode(encoding, "surrogateescape").translate(_WINDOWS_1252), True
    if "\0\0" in text[:1024]:
        raise fault(path, "binary data, not text")
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, guessed


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:256:2], data[1:256:2]
    if 2 * odd.count(0) > len(odd) and 0 not in even:
        return "utf-16-le"
    if 2 * even.count(0) > len(even) and 0 not in odd:
        return "utf-16-be"
    return "utf-8"
