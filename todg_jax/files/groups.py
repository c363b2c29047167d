"""Columns of ids, which split the rows of a long table into series."""

import re
from collections.abc import Sequence

import numpy as np

from todg_jax.files.columns import Column, Indices
from todg_jax.files.decoding import as_seen


def group_numbers(ids: Sequence[Column]) -> Indices:
    """Number the series of each row, in the order of the first column of ids, then of the next."""
    import pandas as pd

    groups = np.zeros(len(ids[0].cells), np.intp)
    for column in ids:
        ranks = _ranks(column)
        # The pair is written as one number of two digits, and then the gaps are closed.
        groups, _ = pd.factorize(groups * (ranks.max() + 1) + ranks, sort=True)
    return groups


def _ranks(column: Column) -> Indices:
    """Find the place of each row's id among the ids, sorted as numbers or else as text."""
    import pandas as pd

    if isinstance(column.cells, list):
        # Only the distinct spellings are tidied, since they are far fewer than the rows.
        spelling_of_row, spellings = pd.factorize(np.array(column.cells, object))
        labels = np.array([as_seen(spelling) or None for spelling in spellings], object)
        ranks, distinct = pd.factorize(labels, sort=True)
        ranks = ranks[spelling_of_row]
    else:
        ranks, distinct = pd.factorize(column.cells, sort=True)
    column.refuse(ranks < 0, "is a missing id")  # pandas gives -1 to None and NaN.
    if distinct.dtype == object and all(re.fullmatch(r"-?\d+(\.\d+)?", x) for x in distinct):
        # As text, 10 comes before 9. The inverse of the numeric order gives the new places.
        return np.argsort(np.argsort(distinct.astype(float), kind="stable"))[ranks]
    return ranks


def split(order: Indices, groups: Indices | None) -> list[Indices]:
    """List the rows of each group, in the given order. With no groups, all rows are one."""
    if groups is None:
        return [order]
    order = order[np.argsort(groups[order], kind="stable")]
    return np.split(order, np.cumsum(np.bincount(groups))[:-1])
