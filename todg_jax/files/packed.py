"""Compressed bytes to plain ones, never more of them than the limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import IO

from todg_jax.files import limits
from todg_jax.files.emptiness import checked_blocks
from todg_jax.files.text import FilePath, fault, shorten

ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, ModuleType] = {
    rb"\x1f\x8b": gzip,
    rb"BZh\d(1AY|\x17rE)": bz2,
    rb"\xfd7zXZ": lzma,
}


@contextmanager
def intact(path: FilePath, kind: str) -> Iterator[None]:
    """Blame the file for whatever a library raises on reading it, which may be of any class."""
    try:
        yield
    except ImportError as error:
        extra = "pip install 'todg-jax[files]'"
        raise fault(path, f"reading {kind} needs the extra 'files' ({error}): {extra}") from None
    except Exception as error:
        if isinstance(error, ValueError) and str(error).startswith((f"{path}:", f"{path},")):
            raise
        cause = shorten(str(error).partition("\n")[0], 200)
        raise fault(path, f"a damaged {kind} file: {cause}") from None


def unpack(path: FilePath, data: bytes) -> tuple[str, bytes]:
    """The suffix and the content of the file, or of the one file inside it."""
    name = Path(path).name.lower()
    for magic, module in _STREAMS.items():
        if re.match(magic, data):
            name = re.sub(r"\.(gz|gzip|bz2|xz)$", "", name)
            with intact(path, module.__name__):
                data = _inflate(path, module.open(io.BytesIO(data)), name)
            break
    else:
        for _ in checked_blocks(path, io.BytesIO(data), name):
            pass
    if data.startswith(ZIP) and not (is_workbook(data) or is_npz(data)):
        archive = open_zip(path, data)
        files = [
            member
            for member in archive.infolist()
            if not member.is_dir() and not re.search(r"(^|/)(__MACOSX/|\.[^/]*$)", member.filename)
        ]
        if len(files) != 1:
            listed = shorten(str([member.filename for member in files]), 200)
            raise fault(path, f"holds {len(files)} files, not one: {listed}; unpack it")
        check_members(path, files)
        with intact(path, "zip"):
            name = files[0].filename.lower()
            data = _inflate(path, archive.open(files[0]), name)
    if data[257:262] == b"ustar" and b"\0" in data[:257]:
        raise fault(path, "a tar archive; unpack it")
    return Path(name).suffix, data


def is_workbook(data: bytes) -> bool:
    """Whether the bytes are those of an .xlsx file."""
    return data.startswith(ZIP) and b"xl/workbook.xml" in data[-(2**16) :]


def is_npz(data: bytes) -> bool:
    """Whether the bytes are those of a zip archive that starts with a NumPy array."""
    return data.startswith(ZIP) and b".npy" in data[:1024]


def open_zip(path: FilePath, data: bytes) -> zipfile.ZipFile:
    """The archive in `data`, with nothing unpacked yet."""
    with intact(path, "zip"):
        return zipfile.ZipFile(io.BytesIO(data))


def check_members(path: FilePath, members: Sequence[zipfile.ZipInfo]) -> None:
    """Refuse members of an archive that could unpack to more than the limit."""
    limits.check_unpacked(path, sum(member.file_size for member in members))
    # zipfile unpacks the other methods without a bound on their output.
    if {member.compress_type for member in members} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise fault(path, "not compressed with zip's usual method, deflate; pack it again")


def _inflate(path: FilePath, stream: IO[bytes], name: str) -> bytes:
    plain = io.BytesIO()
    for block in checked_blocks(path, stream, name):
        plain.write(block)
        limits.check_unpacked(path, plain.tell())
    return plain.getvalue()
