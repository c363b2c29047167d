"""Saying when a slope cannot be trusted."""

import numpy as np

_DISAGREEMENT = 0.3


def _size(slopes: np.ndarray) -> float:
    return float(np.linalg.norm(slopes.mean(1, dtype=np.float64)))


def _error(slopes: np.ndarray) -> float:
    seeds = slopes.shape[1]
    if seeds == 1:
        return 0.0
    return float(np.linalg.norm(slopes.std(1, np.float64, ddof=1)) / np.sqrt(seeds))


def doubt(slopes: np.ndarray, wide: np.ndarray) -> str | None:
    """What is wrong with slopes (entries, seeds), given those over a step twice as long.

    The entries of an array are judged together, by their root mean square.
    """
    if _size(slopes) < 2 * _error(slopes):
        return (
            f"is swamped by noise ({_size(slopes):.2g} in size, with a standard error of "
            f"{_error(slopes):.2g}); use more seeds or slots, or a larger step"
        )
    return doubt_of_step(slopes, wide)


def doubt_of_step(slopes: np.ndarray, wide: np.ndarray) -> str | None:
    """The doubt that slopes raise if those over a step twice as long are clearly different."""
    gap = slopes - wide
    if _size(gap) > _DISAGREEMENT * max(_size(slopes), _size(wide)) + 2 * _error(gap):
        return (
            f"depends on the step ({_size(slopes):.2g} in size, and {_size(wide):.2g} with twice "
            "the step); choose step to suit the parameter, or use more seeds"
        )
    return None
