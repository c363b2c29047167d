"""NumPy's and MATLAB's files to columns, with sizes checked before anything is unpacked."""

import io
import math
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import IO

import numpy as np

from todg_jax.files import limits
from todg_jax.files.columns import Key, locate
from todg_jax.files.frames import REAL_KINDS, Frame, check_array, from_arrays
from todg_jax.files.packed import check_members, open_zip
from todg_jax.files.text import fault, intact

NPY = b"\x93NUMPY"
# After a header, a .mat file has a tag of two integers before each variable: its kind and its size.
_MATLAB_HEADER_BYTES = 128
_MATLAB_TAG_BYTES = 8
_MATLAB_COMPRESSED = 15
# zlib expands at most a thousandfold, so this much of its input gives at most 16 MiB.
_ZLIB_PIECE = 2**14


def read_numpy(data: bytes, names: Sequence[Key] | None = None) -> Frame:
    """Read the arrays in `data`. Of an archive, only those in `names` are read if it is given."""
    with intact("NumPy"):
        streams = _streams(data, names)
        shapes = [_shape(name, stream) for name, stream in streams.items()]
        width = sum(math.prod(shape[1:]) for shape in shapes)
        limits.check_cells(sum(map(math.prod, shapes)), width)
        arrays = {name: np.lib.format.read_array(stream) for name, stream in streams.items()}
    return from_arrays(arrays)


def _streams(data: bytes, wanted: Sequence[Key] | None) -> dict[str, IO[bytes]]:
    """Open each wanted array of an .npz file under its name, or the one array of an .npy file."""
    if data.startswith(NPY):
        return {"": io.BytesIO(data)}
    archive = open_zip(data)
    members = archive.infolist()
    names = [member.filename.removesuffix(".npy") for member in members]
    if wanted is not None:
        members = [members[locate(names, name)] for name in wanted]
    check_members(members)
    return {member.filename.removesuffix(".npy"): archive.open(member) for member in members}


def _shape(name: str, stream: IO[bytes]) -> tuple[int, ...]:
    """Check an array by its header alone, and return its shape."""
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    check_array(name, shape, dtype)
    stream.seek(0)
    return shape


def is_matlab(data: bytes, suffix: str) -> bool:
    """Tell a .mat file from a text of that name, by the zeros in its version or its first tag."""
    return (data.startswith(b"MATLAB") or suffix == ".mat") and b"\0" in data[:4] + data[124:126]


def read_matlab(data: bytes, rows_are_series: bool) -> Frame:
    """Read the numeric vectors and matrices of a .mat file, also the fields of its structs."""
    from scipy.io import loadmat

    if data.startswith(b"MATLAB 7.3"):
        raise fault("a MATLAB 7.3 file, which is HDF5; save it with the option -v7")
    with intact("MATLAB"):
        if data.startswith(b"MATLAB"):  # The oldest format lacks this word, and compression too.
            _check_compressed(data)
        arrays = dict(_variables(loadmat(io.BytesIO(data), simplify_cells=True)))
    # SciPy's own entries start with an underscore.
    arrays = {name: x for name, x in arrays.items() if x.ndim in (1, 2) and name[0] != "_"}
    if not arrays:
        raise fault("no vector or matrix of real numbers; save a table with writetable")
    width = sum(array[0].size for array in arrays.values())
    limits.check_cells(sum(array.size for array in arrays.values()), width)
    if rows_are_series:
        arrays = {name: np.atleast_2d(array) for name, array in arrays.items()}
    return from_arrays(arrays)


def _check_compressed(data: bytes) -> None:
    """Measure the compressed variables a piece at a time. SciPy unpacks them without a bound."""
    # The header ends in "MI" as a 16-bit number, which shows the order of bytes.
    tag_format = "<II" if data[:_MATLAB_HEADER_BYTES].endswith(b"IM") else ">II"
    unpacked = 0
    stop = _MATLAB_HEADER_BYTES
    while stop + _MATLAB_TAG_BYTES <= len(data):
        kind, size = struct.unpack_from(tag_format, data, stop)
        start = stop + _MATLAB_TAG_BYTES
        stop = min(start + size, len(data))
        if kind == _MATLAB_COMPRESSED:
            stream = zlib.decompressobj()
            for at in range(start, stop, _ZLIB_PIECE):
                unpacked += len(stream.decompress(data[at : min(at + _ZLIB_PIECE, stop)]))
                limits.check_unpacked(unpacked)


def _variables(fields: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Yield the arrays of real numbers, with the fields of a struct named like 'log.rate'."""
    for name, value in fields.items():
        if isinstance(value, Mapping):
            yield from _variables(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray) and value.dtype.kind in REAL_KINDS and value.size:
            yield prefix + name, value
