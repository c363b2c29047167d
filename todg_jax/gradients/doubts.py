"""Saying when a slope cannot be trusted.

Slopes have the shape (entries, seeds). The entries are judged together, by their Euclidean norm.
"""

import numpy as np

_STANDARD_ERRORS = 2
"""A slope, or a gap between two, is told from noise if it has so many standard errors."""
_DISAGREEMENT = 0.3
"""The share by which the slopes over two steps may differ."""


def _size(slopes: np.ndarray) -> float:
    return float(np.linalg.norm(slopes.mean(1, dtype=np.float64)))


def _error(slopes: np.ndarray) -> float:
    seeds = slopes.shape[1]
    if seeds == 1:
        return 0.0
    return float(np.linalg.norm(slopes.std(1, np.float64, ddof=1)) / np.sqrt(seeds))


def doubt(slopes: np.ndarray, wide: np.ndarray) -> str | None:
    """Say what is wrong with some slopes, given the `wide` ones over a step twice as long."""
    if _size(slopes) < _STANDARD_ERRORS * _error(slopes):
        return (
            f"is swamped by noise ({_size(slopes):.2g} in size, with a standard error of "
            f"{_error(slopes):.2g}); use more seeds or slots, or a larger step"
        )
    return doubt_of_step(slopes, wide)


def doubt_of_step(slopes: np.ndarray, wide: np.ndarray) -> str | None:
    """Say so if the `wide` slopes, over a step twice as long, are clearly different."""
    gap = slopes - wide
    allowed = _DISAGREEMENT * max(_size(slopes), _size(wide)) + _STANDARD_ERRORS * _error(gap)
    if _size(gap) > allowed:
        return (
            f"depends on the step ({_size(slopes):.2g} in size, and {_size(wide):.2g} with twice "
            "the step); choose step to suit the parameter, or use more seeds"
        )
    return None
