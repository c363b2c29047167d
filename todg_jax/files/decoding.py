"""Bytes on disk to text, whichever program saved them."""

import codecs
import os
import stat
import unicodedata
from pathlib import Path

from todg_jax.files.text import FilePath, fault, shorten

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
# The error handler "surrogateescape" turns a byte that is not UTF-8 into this code plus the byte.
_ESCAPE = 0xDC00
_WINDOWS_1252 = {_ESCAPE + x: bytes([x]).decode("cp1252", "replace") for x in range(128, 256)}
# The first bytes of gzip, zip, xz, Zstandard and Excel's old .xls.
_ARCHIVES = (b"\x1f\x8b", b"PK\x03\x04", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"\xd0\xcf\x11\xe0")
# Soft hyphens, spaces and joiners of no width, and marks of the direction of writing. They come
# along with text that is copied from a web page or a PDF.
_INVISIBLE = (
    "\xad\u034f\u061c\u180e\u200b\u200c\u200d\u200e\u200f\u202a\u202b\u202c\u202d\u202e"
    "\u2060\u2061\u2062\u2063\u2064\u2066\u2067\u2068\u2069\ufe0e\ufe0f\ufeff"
)


def read_bytes(path: FilePath, limit: int) -> bytes:
    """Read a regular file of at most `limit` bytes."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name a file, not {shorten(repr(path))}")
    file = Path(os.path.expanduser(path))
    try:
        status = file.stat()
        if not stat.S_ISREG(status.st_mode):
            raise fault("not a regular file")
        if status.st_size > limit:
            raise fault(f"{status.st_size:,} bytes is over the limit of {limit >> 20} MiB")
        return file.read_bytes()
    except OSError as error:
        raise fault(f"cannot be read: {error.strerror}") from None


def decode(data: bytes) -> tuple[str, bool]:
    """Return the text with plain line ends, and whether some bytes were taken for Windows-1252."""
    if data.startswith(_ARCHIVES):
        raise fault("an archive or a workbook, not text; unpack it, or save it as CSV")
    encoding = _encoding(data)
    guessed = False
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise fault(f"broken {encoding.upper()} text: {error.reason}", line) from None
        text = data.decode(encoding, "surrogateescape").translate(_WINDOWS_1252)
        guessed = True
    if "\0\0" in text[:1024]:
        raise fault("binary data, not text")
    # Joined files have byte order marks inside, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    if "\r" in text:
        # Python's csv module writes "\r\r\n" on Windows if the file is opened carelessly.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, guessed


def _encoding(data: bytes) -> str:
    """Tell the encoding from the first bytes."""
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if data.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows by the zero in one half of each ASCII character.
    even = data[0:256:2]
    odd = data[1:256:2]
    if 2 * odd.count(0) > len(odd) and 0 not in even:
        return "utf-16-le"
    if 2 * even.count(0) > len(even) and 0 not in odd:
        return "utf-16-be"
    return "utf-8"


def visible(text: str) -> str:
    """Remove the characters that leave no trace on a screen."""
    if not text.isascii():
        for character in _INVISIBLE:
            text = text.replace(character, "")
    return text


def as_seen(label: str) -> str:
    """Give one spelling to labels that look alike, whatever spaces and accents they are made of."""
    # Exports of fixed width pad a label with zero bytes.
    label = unicodedata.normalize("NFC", visible(label)).replace("\0", "")
    return " ".join(label.split())
