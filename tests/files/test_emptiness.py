"""A huge file with next to nothing in it is refused before the rest of it is unpacked."""

import bz2
import gzip
import io
import json
import lzma

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from todg_jax.files import limits, read_positions, read_trace

SIZE = 2**20
PACKERS = {"gzip": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress, "plain": bytes}


@pytest.fixture(autouse=True)
def _small_limits(monkeypatch):
    monkeypatch.setattr(limits, "MAX_EMPTY_LINES", 10_000)
    monkeypatch.setattr(limits, "MAX_EMPTY_BYTES", SIZE // 2)
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", SIZE // 4)


@pytest.mark.parametrize("start", ["", "t,v\n0,1\n"])
@pytest.mark.parametrize(
    "filling",
    ["\n", "\r", " ", ",,\n", "# run 1\n", "#1\n", " " * 999 + "\n", "x", "1,"],
    ids=lambda text: repr(text[:9]),
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_fillings(save, start, filling, encoding):
    text = start + filling * (SIZE // len(filling))
    # The end is cut off, so a reader that unpacks everything would call the file damaged.
    path = save(gzip.compress(text.encode(encoding), 1)[:-9])
    with pytest.raises(ValueError, match=r"file\.csv: over the limit of .* with no .*data"):
        read_trace(path)


@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.parametrize("read", [read_trace, read_positions])
def test_every_packing_and_reader(save, packer, read):
    with pytest.raises(ValueError, match="lines with no data; delete"):
        read(save(PACKERS[packer](b"\n" * SIZE)))


def test_full_files_without_lines_or_with_wide_ones_are_read(save):
    zeros = np.zeros((SIZE // 4, 1))
    array = io.BytesIO()
    np.save(array, zeros)
    for content in (array.getvalue(), json.dumps(zeros.ravel().tolist()).encode()):
        assert_array_equal(read_trace(save(gzip.compress(content, 1))), zeros)
    wide = ("7," + "x" * 100_000 + "," + "y" * 100_000 + "\n") * 5
    assert_array_equal(read_trace(save(wide), value=0), [[7]] * 5)


def test_ids_that_start_like_a_comment_are_data(save):
    assert read_trace(save("id,v\n" + "#a,5\n" * 30_000), value="v").shape == (30_000, 1)


def test_empty_rows_within_the_limit_are_skipped(save):
    assert_array_equal(read_trace(save("a,b\n1,2\n" + ("," * 20 + "\n") * 9000)), [[1, 2]])
