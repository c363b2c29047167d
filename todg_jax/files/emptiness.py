"""Refusal of a huge text that holds next to nothing, before it is unpacked or parsed in full."""

import re
from collections.abc import Iterator
from typing import IO

from todg_jax.files import limits
from todg_jax.files.text import fault

_BLOCK_BYTES = 2**16
# NumPy, zip, Parquet and MATLAB. These have no lines, and their readers check their sizes.
_BINARY_STARTS = (b"\x93NUMPY", b"PK\x03\x04", b"PAR1", b"MATLAB")

# The patterns skip zero bytes, so that they also hold for UTF-16 and UTF-32.
_JSON_START = re.compile(rb"[\s\0\xef\xbb\xbf\xfe\xff]*+[\[{]")
# A line such as "#a,5" is a row whose id starts with "#", and no comment.
_COMMENT = rb"#\0*[ #]|#[^,;|\t\r\n]*+(?![,;|\t])"
_LINE_WITH_A_DIGIT = re.compile(rb"[\r\n]\0*+(?!%b)[^\r\n\d]*+\d" % _COMMENT)


def checked_blocks(stream: IO[bytes], name: str) -> Iterator[bytes]:
    """Yield the file called `name` in blocks, until too many of them have held no data."""
    block = stream.read(_BLOCK_BYTES)
    # MATLAB's oldest format has no mark at its start.
    binary = block.startswith(_BINARY_STARTS) or name.endswith(".mat")
    # JSON may be one long line, so any digit in it is a sign of data.
    sign_of_data = re.compile(rb"\d") if _JSON_START.match(block) else _LINE_WITH_A_DIGIT
    empty_lines = 0
    empty_stretch = 0
    while block:
        if binary or sign_of_data.search(block):
            empty_stretch = 0
        else:
            line_ends = max(block.count(b"\n"), block.count(b"\r"))
            empty_lines += line_ends
            empty_stretch += len(block)
            _check_emptiness(empty_lines, empty_stretch, in_one_line=line_ends == 0)
        yield block
        block = stream.read(_BLOCK_BYTES)


def _check_emptiness(lines: int, stretch: int, in_one_line: bool) -> None:
    """Refuse so many empty `lines`, or a `stretch` of so many bytes with no new row."""
    if lines > limits.MAX_EMPTY_LINES:
        cause = f"over the limit of {limits.MAX_EMPTY_LINES:,} lines with no data"
        raise fault(f"{cause}; delete the blank lines and the comments")
    limit = limits.MAX_LINE_BYTES if in_one_line else limits.MAX_EMPTY_BYTES
    if stretch > limit:
        cause = f"over the limit of {limit >> 20} MiB with no new row of data"
        raise fault(f"{cause}; check that it is a table, with a line for each row")
