"""Ids, names and numbers that look alike are read alike."""

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from todg_jax.files import read_positions, read_trace

pytestmark = pytest.mark.usefixtures("either_parser")

SPELLINGS = [
    *(f"café{space}1" for space in "\xa0\u2007\u2009\u202f\u3000"),
    *(f"ca{mark}fé 1{mark}" for mark in "\xad\u200b\u200e\u2060\ufeff"),
    "cafe\u0301 1",
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_an_id_is_one_series(save, spelling):
    ids = ["café 1", "café 2", spelling, "café 2"]
    table = pd.DataFrame({"t": [0, 0, 1, 1], "id": ids, "x": [1, 2, 3, 4], "y": 0})
    for source in (table, save(table.to_csv()), save(table.to_json(), "file.json")):
        assert_array_equal(read_trace(source, time="t", by="id", value="x"), [[1, 2], [3, 4]])
        assert len(read_positions(source).tracks) == 2


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_name_is_found(save, spelling):
    table = pd.DataFrame({spelling: [4]})
    for source in (table, save(table.to_csv())):
        assert_array_equal(read_trace(source, value="café 1"), [[4]])


def test_a_unit_is_seen():
    table = pd.DataFrame({"time milli\xadseconds": [0, 1000], "m\u200bs": [0, 1000], "v": [4, 5]})
    for time in (0, 1):
        assert_array_equal(read_trace(table, time=time, value="v"), [[4], [5]])


def test_a_first_number_is_not_taken_for_a_header(save):
    assert_array_equal(read_trace(save("\u200b4\n5\u200e\n")), [[4], [5]])


def test_an_invisible_id_is_missing():
    with pytest.raises(ValueError, match="missing id"):
        read_trace(pd.DataFrame({"id": ["a", "\u200b"], "v": [1, 2]}), by="id")
