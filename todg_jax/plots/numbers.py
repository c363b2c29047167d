"""Means and their intervals as text, with as many digits as mean something."""

import math

import numpy as np

_FEWEST_DIGITS = 3
_DIGITS_WITHOUT_INTERVALS = 4
_MOST_DIGITS = 6
"""float32 holds no more."""
_PLAIN_RANGE = (1e-4, 1e7)
"""Outside it, a number is written with a power of ten."""


def _exponent(value: float) -> int:
    """Return the power of ten of a number's first digit."""
    return math.floor(math.log10(abs(value)))


def _sizes(values: np.ndarray) -> np.ndarray:
    return np.abs(values[np.isfinite(values) & (values != 0)])


def last_place(means: np.ndarray, widths: np.ndarray) -> int:
    """Return the power of ten at which a column's numbers end.

    The widest interval gets two digits and the narrowest at least one, as far as the means have
    such digits.
    """
    means = _sizes(means)
    widths = _sizes(widths)
    if not len(means):
        return 0
    first = _exponent(max(means.max(), widths.max(initial=0)))
    if not len(widths) and (means % 1 == 0).all() and first < _MOST_DIGITS:
        return 0
    if not len(widths):
        return first - _DIGITS_WITHOUT_INTERVALS + 1
    wanted = min(_exponent(widths.max()) - 1, _exponent(widths.min()), first - _FEWEST_DIGITS + 1)
    return max(wanted, first - _MOST_DIGITS + 1)


def _with_power(value: float, place: int) -> str:
    if value == 0:
        return "0"
    return f"{value:.{max(_exponent(value) - place, 0)}e}"


def mean_and_width(mean: float, width: float, place: int) -> list[str]:
    """Write a finite mean, and any half-width, down to the power of ten `place`."""
    values = [mean]
    if math.isfinite(width):
        values.append(width)
    size = max(map(abs, values))
    # A number that is far below the others of its column keeps two digits, and never reads as 0.
    if round(size, -place) != size:
        place = min(place, _exponent(size) - 1)
    least, most = _PLAIN_RANGE
    if least <= (size or 10.0**place) < most:
        return [f"{value:z.{max(-place, 0)}f}" for value in values]
    return [_with_power(round(value, -place), place) for value in values]
