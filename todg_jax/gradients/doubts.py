"""Saying when a slope cannot be trusted."""

import numpy as np

_DISAGREEMENT = 0.3


def doubt(slopes: np.ndarray, wide: np.ndarray) -> str | None:
    """What is wrong with slopes (entries, seeds), given those over a step twice as long.

    The entries of an array are judged together, by their root mean square.
    """

    def size(values: np.ndarray) -> float:
        return float(np.linalg.norm(values.mean(1)))

    def error(values: np.ndarray) -> float:
        seeds = values.shape[1]
        return float(np.linalg.norm(values.std(1, ddof=1)) / np.sqrt(seeds)) if seeds > 1 else 0.0

    slopes, wide = np.asarray(slopes, np.float64), np.asarray(wide, np.float64)
    if size(slopes) < 2 * error(slopes):
        return (
            f"is swamped by noise ({size(slopes):.2g} in size, with a standard error of "
            f"{error(slopes):.2g}); use more seeds or slots, or a larger step"
        )
    if size(slopes - wide) > _DISAGREEMENT * max(size(slopes), size(wide)) + 2 * error(
        slopes - wide
    ):
        return (
            f"depends on the step ({size(slopes):.2g} in size, and {size(wide):.2g} with twice the "
            "step); choose step to suit the parameter, or use more seeds"
        )
    return None
