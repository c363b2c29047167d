"""Compressed bytes to plain ones, never more of them than the limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import IO

from todg_jax.files import limits
from todg_jax.files.emptiness import checked_blocks
from todg_jax.files.text import fault, intact, shorten

_ZIP = b"PK\x03\x04"
# The first bytes of each format. "BZh" alone could start a text, so its first block is matched too.
_STREAMS: dict[ModuleType, bytes] = {
    gzip: rb"\x1f\x8b",
    bz2: rb"BZh\d(1AY|\x17rE)",
    lzma: rb"\xfd7zXZ",
}
# macOS adds a folder and hidden files to the archives that it makes.
_CLUTTER = re.compile(r"(^|/)(__MACOSX/|\.[^/]*$)")


def unpack(name: str, data: bytes) -> tuple[str, bytes]:
    """Return the suffix and the content of the file called `name`, or of the one file inside it."""
    name, data = _unpack_stream(name.lower(), data)
    if data.startswith(_ZIP) and not (is_workbook(data) or is_npz(data)):
        name, data = _unpack_zip(data)
    # A tar archive has this word after the name of its first file, which is padded with zeros.
    if data[257:262] == b"ustar" and b"\0" in data[:257]:
        raise fault("a tar archive; unpack it")
    return Path(name).suffix, data


def _unpack_stream(name: str, data: bytes) -> tuple[str, bytes]:
    """Undo gzip, bz2 or xz, in the name and in the content. A plain file is only checked."""
    for module, first_bytes in _STREAMS.items():
        if re.match(first_bytes, data):
            name = re.sub(r"\.(gz|gzip|bz2|xz)$", "", name)
            with intact(module.__name__):
                return name, _inflate(module.open(io.BytesIO(data)), name)
    for _ in checked_blocks(io.BytesIO(data), name):
        pass
    return name, data


def _unpack_zip(data: bytes) -> tuple[str, bytes]:
    """Return the name and the content of the only file in a zip archive."""
    archive = open_zip(data)
    files = [x for x in archive.infolist() if not (x.is_dir() or _CLUTTER.search(x.filename))]
    if len(files) != 1:
        listed = shorten(str([member.filename for member in files]), 200)
        raise fault(f"holds {len(files)} files, not one: {listed}; unpack it")
    check_members(files)
    name = files[0].filename.lower()
    with intact("zip"):
        return name, _inflate(archive.open(files[0]), name)


def _inflate(stream: IO[bytes], name: str) -> bytes:
    """Read a stream that unpacks as it goes, and stop at the first limit that it passes."""
    plain = io.BytesIO()
    for block in checked_blocks(stream, name):
        plain.write(block)
        limits.check_unpacked(plain.tell())
    return plain.getvalue()


def is_workbook(data: bytes) -> bool:
    """Tell whether the bytes are an .xlsx file, by the list of files at the end of the archive."""
    return data.startswith(_ZIP) and b"xl/workbook.xml" in data[-(2**16) :]


def is_npz(data: bytes) -> bool:
    """Tell whether the bytes are a zip archive that starts with a NumPy array."""
    return data.startswith(_ZIP) and b".npy" in data[:1024]


def open_zip(data: bytes) -> zipfile.ZipFile:
    """Open the archive in `data`, with nothing unpacked yet."""
    with intact("zip"):
        return zipfile.ZipFile(io.BytesIO(data))


def check_members(members: Sequence[zipfile.ZipInfo]) -> None:
    """Refuse members of an archive that could unpack to more than the limit."""
    limits.check_unpacked(sum(member.file_size for member in members))
    # zipfile unpacks the other methods without a bound on their output.
    if {member.compress_type for member in members} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise fault("not compressed with zip's usual method, deflate; pack it again")
