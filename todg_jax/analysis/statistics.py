"""Means over seeds, which lie along the last axis, and their uncertainty.

`where` says which values count. By default all do.
"""

import numpy as np
from numpy.typing import ArrayLike


def _counts(values: ArrayLike, where: ArrayLike) -> np.ndarray:
    return np.broadcast_to(where, np.shape(values)).sum(-1)


def mean(values: ArrayLike, where: ArrayLike = True) -> np.ndarray:
    """Return the mean, or NaN where no value counts."""
    counts = _counts(values, where)
    return np.where(where, values, 0).sum(-1, np.float64) / np.where(counts, counts, np.nan)


def standard_error(values: ArrayLike, where: ArrayLike = True) -> np.ndarray:
    """Return the standard error of the mean, or NaN for one seed."""
    values = np.asarray(values, np.float64)
    counts = _counts(values, where)
    # Values that are all infinite, as a missing guarantee is, have no spread.
    values = np.where(np.isinf(values), 0, values)
    variance = mean((values - mean(values, where)[..., None]) ** 2, where)
    return np.sqrt(variance / np.where(counts > 1, counts - 1, np.nan))


def half_width(values: ArrayLike, where: ArrayLike = True) -> np.ndarray:
    """Return half the width of Student's 95% interval."""
    from scipy.special import stdtrit

    return standard_error(values, where) * stdtrit(_counts(values, where) - 1, 0.975)
