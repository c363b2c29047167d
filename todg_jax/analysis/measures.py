"""Which of a result's measures a study can be about."""

import numpy as np

from todg_jax.core.result import BaseResult

DEFAULT_SCORE = "utility"
"""The signatures name this measure by default. In a model without it, it stands for the score."""


def scalars_of(result: BaseResult) -> list[str]:
    """List the measures that are one number for each run."""
    return [name for name, values in result.measures().items() if np.ndim(values) == 1]


def meant_by(name: str, result: BaseResult) -> str:
    """Return the measure of a result that the user means by a name."""
    if name == DEFAULT_SCORE and name not in result.measures():
        return result.catalogue.score
    return name
