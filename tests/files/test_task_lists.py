"""Lists of whole tasks."""

import numpy as np
import pandas as pd
import pytest

from todg_jax.files.task_lists import read_tasks

HEADER = "time,device,size,cycles_per_bit\n"


def table(**columns):
    return pd.DataFrame({"time": [1, 2], "device": 0, "size": 1, "cycles_per_bit": 1} | columns)


@pytest.mark.parametrize(
    "text",
    [
        "time,device,size,cycles_per_bit,deadline\n0.5,2,2.5,297,1\n3,0,4,1500,0.8\n",
        "Tasks\r\n\r\nDeadline;Size;Cycles per bit;Device;Time;Note\r\n"
        "1;2,5;297;2;0,5;a\r\n0,8;4;1500;0;3;\r\n",
    ],
)
def test_saved_forms(save, either_parser, text):
    *columns, result = read_tasks(save(text))
    assert np.transpose(columns).tolist() == [[2, 0.5, 2.5, 297, 1], [0, 3, 4, 1500, 0.8]]
    assert result is None


def test_times_and_durations():
    durations = pd.to_timedelta([5, 7.5], unit="s")
    tasks = read_tasks(table(time=durations, deadline=durations))
    assert tasks.time.tolist() == tasks.deadline.tolist() == [5, 7.5]
    assert read_tasks(table(time=pd.Timestamp("2020") + durations)).time.tolist() == [0, 2.5]
    assert read_tasks(table(time=np.float32([0.7, 1]))).time.tolist() == [0.7, 1]


def test_names_are_numbered_in_sorted_order():
    assert read_tasks(table(device=["phone", "car"])).device.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,1,,3\n", "line 2: '' in column size is missing"),
        ("-1,1,2,3\n", "line 2: '-1' in column time is negative"),
        ("0,-1,2,3\n", "line 2: .* is no device"),
        ("0,1,2,3\n0,1.5,2,3\n", "line 3: '1.5' in column device is no device"),
        ("0,1,2,3\n0,N/A,2,3\n", "line 3: .* in column device is missing"),
        ('0,1,2,3\n0,"1,200",2,3\n', "line 3: '1,200' in column device"),
    ],
)
def test_faults(save, rows, message):
    with pytest.raises(ValueError, match=message):
        read_tasks(save(HEADER + rows))


def test_a_name_of_two_columns_is_refused():
    with pytest.raises(ValueError, match="'size' is the name of 2 columns"):
        read_tasks(pd.concat([table(), table()[["size"]]], axis=1))


@pytest.mark.parametrize("name", ["deadline_ms", "Deadline (s)", "dealine", "result_size"])
def test_a_column_that_is_nearly_an_optional_one_is_told_of(name):
    with pytest.warns(UserWarning, match="is not read; if it is the (deadline|result)"):
        read_tasks(table(**{name: 1}))


def test_a_slip_among_the_numbers_of_devices_is_told_of(save):
    with pytest.warns(UserWarning, match="'1O' makes the devices' numbers mere names"):
        read_tasks(save(HEADER + "0,4,2,3\n0,9,2,3\n0,1O,2,3\n"))


def test_thousands_are_doubted_column_by_column(save):
    path = save(HEADER + "20000,0,1,297\n30000,0,2,1.500\n")
    with pytest.warns(UserWarning, match="'1.500' in column cycles_per_bit"):
        read_tasks(path)
    assert read_tasks(path, decimal=",").cycles_per_bit.tolist() == [297, 1500]
