"""Cells such as 1.087 are never taken for decimals in silence where they may be thousands."""

import io

import openpyxl
import pytest
from numpy.testing import assert_array_equal

from todg_jax.files import bulk, read_positions, read_trace
from todg_jax.files.table import Table

pytestmark = pytest.mark.usefixtures("either_parser")

DOUBT = "may have thousands; give the decimal mark"
# More rows than the reader samples to learn the layout.
LONG_START = ["472"] * 150


def table(cells, separator):
    return f"t{separator}v\n" + "".join(f"{t}{separator}{x}\n" for t, x in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "separator"),
    [
        *[(["472", "1.087", "417"], separator) for separator in ";\t|, "],
        (["472", "1,087", "417"], ";"),
        (["5", "1.360"], "\t"),
        (["1.087", "2.361"], ";"),
        ([*LONG_START, "1.087"], ";"),
        ([*LONG_START, "1.000"], ","),
        (["1.087"] * 150 + ["472"], "\t"),
    ],
)
def test_a_doubt_is_warned_of_and_decimal_settles_it(save, cells, separator):
    path = save(table(cells, separator))
    with pytest.warns(UserWarning, match=f"in column v .* {DOUBT}") as caught:
        read_trace(path, time="t")
    assert len(caught) == 1
    decimal = "." if "," in "".join(cells) else ","
    thousands = [int(cell.replace(".", "").replace(",", "")) for cell in cells]
    assert_array_equal(read_trace(path, time="t", decimal=decimal)[:, 0], thousands)


@pytest.mark.parametrize(
    ("cells", "separator"),
    [
        (["472", "1.087", "0.417"], ";"),
        ([*LONG_START, "1.087", "1.5"], ";"),
        (["1,087", "1,360"], ";"),
        (["1.087", "0", "1.360"], ","),
        (["1.087", "6"], "\t"),
        (["47200", "1.087"], ";"),
    ],
)
def test_ordinary_decimals_are_read_in_silence(save, cells, separator):
    decimals = [float(cell.replace(",", ".")) for cell in cells]
    assert_array_equal(read_trace(save(table(cells, separator)), time="t")[:, 0], decimals)


def test_another_column_may_show_the_mark(save):
    assert_array_equal(read_trace(save("a;b\n0.5;472\n1;1.087\n"), value="b"), [[472], [1.087]])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("t_ms\tv\n500\t1\n1.000\t2\n", {"time": 0}),
        ("duration_ms\tv\n500\t1\n1.500\t2\n", {"format": "durations", "value": "v"}),
        ("host\ta\tb\nx\t472\t1.087\ny\t1.360\t417\n", {"transpose": True}),
        ("500\n1.000\n", {"format": "mahimahi"}),
        ('{"v": ["472", "1.087"]}', {}),
    ],
)
def test_other_places_for_numbers(save, text, options):
    with pytest.warns(UserWarning, match=DOUBT):
        read_trace(save(text), **options)
    read_trace(save(text), **options, decimal=",")


def test_positions(save):
    path = save("x;y\n472;30\n1.087;40\n")
    with pytest.warns(UserWarning, match=DOUBT):
        read_positions(path)
    assert_array_equal(read_positions(path, decimal=",").points, [[30, 472], [40, 1087]])
    assert read_positions(save("lat;lon\n48;11.575\n1.087;11.570\n")).points[1, 0] == 1.087


def test_only_the_text_in_a_workbook_is_in_doubt(save):
    def workbook(cell):
        book = openpyxl.Workbook()
        for value in ("v", 472, cell):
            book.active.append([value])
        stream = io.BytesIO()
        book.save(stream)
        return save(stream.getvalue())

    assert_array_equal(read_trace(workbook(1.087)), [[472], [1.087]])
    with pytest.warns(UserWarning, match=DOUBT):
        read_trace(workbook("1.087"))


def test_three_fixed_decimals_are_still_read_in_bulk(save, monkeypatch):
    by_row = Table._by_row

    def first_rows_only(self, positions, rows):
        assert rows is not None
        return by_row(self, positions, rows)

    monkeypatch.setattr(bulk, "PIECE", 100)
    monkeypatch.setattr(Table, "_by_row", first_rows_only)
    trace = read_trace(save(table(["1.087", "472.000", "0"] * 50, ",")), time="t", value="v")
    assert_array_equal(trace[:3, 0], [1.087, 472, 0])
