"""Whether a first row that holds numbers or dates is a header.

Each verdict is True or False where the rows below leave no doubt, and otherwise None.
"""

import re

import numpy as np

from todg_jax.files.cells import is_datum, is_number, is_placeholder, is_stamp
from todg_jax.files.names import names_id, names_index, names_time

# In a shorter table, a first row of 0 and 1 is as likely to be data as any other.
_ROWS_TO_DOUBT_0_1 = 4


def is_header(first: list[str], below: list[list[str]]) -> bool | None:
    """Judge the `first` row by the rows `below` it."""
    if not below:
        return False
    columns = [[row[at] for row in below if at < len(row)] or [""] for at in range(len(first))]
    pairs = list(zip(first, columns, strict=True))
    # Several dates over columns of numbers are the titles of those columns.
    if sum(is_stamp(cell) and all(map(is_number, column)) for cell, column in pairs) > 1:
        return True
    words = [(cell, column) for cell, column in pairs if _is_word(cell)]
    # A word that comes again in its own column is a label, and no title.
    if any(word in column for word, column in words):
        return False
    over_data = [word for word, column in words if is_datum(column[0])]
    if any(names_time(word) or names_index(word) or names_id(word) for word in over_data):
        return True
    # pandas writes an empty cell over its index, and numbers the columns from 0.
    if first[0] == "" and all(columns[0]) and _plain_numbers(first) == list(range(len(first) - 1)):
        return True
    verdict = _numbers_the_columns(first, below, [word for word, _ in words], bool(over_data))
    if verdict is not False:
        return verdict
    # 'host' over 'web' and 'db' may be a title, but 'host' over 'old host' is one more label.
    over_labels = any(names_id(word) and not any(map(names_id, column)) for word, column in words)
    if over_data or over_labels:
        return None
    return False


def _numbers_the_columns(
    first: list[str], below: list[list[str]], words: list[str], word_over_data: bool
) -> bool | None:
    """Judge whether the row is like 'app,1,2,3': it rises evenly, and the next row does not."""
    numbers = _plain_numbers(first)
    step = _even_step(numbers)
    beneath = _plain_numbers(below[0][len(first) - len(numbers) :])
    if not step or step == _even_step(beneath):
        return False
    # Any two numbers rise evenly. Each further one is evidence, and so is a step of 1.
    evidence = len(numbers) - 2 + int(step == 1)
    if evidence > 0 and (word_over_data or any(map(names_id, words))):
        return True
    # A word with no digit and several letters is more like a title than like the id 'x' or 'vm7'.
    if evidence > 1 and words and all(re.fullmatch(r"\D{2,}", word) for word in words):
        return True
    if evidence > 1 or (numbers == [0, 1] and len(below) >= _ROWS_TO_DOUBT_0_1):
        return None
    return False


def _is_word(cell: str) -> bool:
    """Tell whether the cell could be a title in words."""
    return cell[:1].isalpha() and not is_placeholder(cell) and not is_stamp(cell)


def _plain_numbers(cells: list[str]) -> list[float]:
    """Pick out the numbers that could be titles: those with no sign, exponent or thousands."""
    return [float(cell) for cell in cells if re.fullmatch(r"\d{1,18}(\.\d+)?", cell)]


def _even_step(numbers: list[float]) -> float:
    """Return the step by which the numbers rise, or 0 if they do not rise evenly."""
    steps = np.round(np.diff(numbers), 9)
    if len(steps) and steps[0] > 0 and (steps == steps[0]).all():
        return steps[0]
    return 0.0
