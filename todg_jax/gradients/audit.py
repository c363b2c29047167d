"""Warning of the doubtful ones among the slopes that a caller uses."""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from todg_jax.gradients.directions import Design, by_entry
from todg_jax.gradients.doubts import doubt
from todg_jax.gradients.slopes import Differences, Slopes

Weights = dict[int, np.ndarray]
"""What one output makes of the real leaves of a result that it uses, by their places."""
Reading = Callable[[Differences], np.ndarray]
"""Picks the slopes of one output, with entries on the first axis and seeds on the last."""


class Audit:
    """Compares slopes with their noise, and with those over a step twice as long."""

    def __init__(self, slopes: Slopes, design: Design, differences: Differences) -> None:
        self._slopes = slopes
        self._design = design
        self._near = differences
        self._measures_read: set[str] = set()
        self.moved = np.zeros(slopes.values.size, bool)
        """In forward mode, the entries that have a tangent."""

    @functools.cached_property
    def _far(self) -> Differences:
        """The differences over twice the step. They are simulated only if a slope is used."""
        return self._slopes.along(self._design.directions, self._slopes.doubled(self._near.step))

    def note_tangents(self, tangents: list[np.ndarray]) -> None:
        """Note which entries move, in forward mode."""
        self.moved = np.concatenate([(tangent != 0).any(0).ravel() for tangent in tangents])

    def of_measure(self, name: str) -> None:
        """Judge a measure that is read in forward mode. Its cells are judged together."""
        if name in self._measures_read:
            return
        self._measures_read.add(name)

        def reading(differences: Differences) -> np.ndarray:
            change = getattr(differences.changes, name)
            slopes = np.asarray(by_entry(self._design, differences.step.span, change))
            slopes = slopes.reshape(*slopes.shape[:2], -1).swapaxes(1, 2)
            return slopes * self.moved[:, None, None]

        self._warn([reading], f" (this is the slope of {name})")

    def of_headlines(self) -> None:
        """Judge the model's main measures, since a result is handed on whole in forward mode."""
        for name in self._slopes.probes.headlines:
            self.of_measure(name)

    def of_outputs(self, cotangents: Weights) -> None:
        """Judge each output of the caller's own function, in reverse mode."""

        def reading(weights: Weights, differences: Differences) -> np.ndarray:
            changes = jax.tree.leaves(differences.changes)
            effect: Any = 0
            for place, weight in weights.items():
                weighted = changes[place] * weight
                effect += weighted.reshape(*weighted.shape[:2], -1).sum(2)
            # The gradient is the sum over the seeds. Scaled like this, it is their mean.
            shares = by_entry(self._design, differences.step.span, effect)
            return np.asarray(shares) * len(self._slopes.seeds)

        self._warn([functools.partial(reading, weights) for weights in _outputs(cotangents)])

    def _warn(self, readings: Sequence[Reading], remark: str = "") -> None:
        """Warn once for each parameter in which some output's slope is doubtful."""
        seeds = len(self._slopes.seeds)
        problems: dict[str, str] = {}
        for reading in readings:
            # The caller's transformation is still active, and must not take in these runs.
            with jax.core.eval_context():
                near = reading(self._near)
                far = reading(self._far)
            for leaf in self._slopes.moving:
                problem = doubt(
                    near[leaf.entries].reshape(-1, seeds), far[leaf.entries].reshape(-1, seeds)
                )
                if problem:
                    problems.setdefault(leaf.name, problem)
        for name, problem in problems.items():
            warnings.warn(f"the slope in {name} {problem}{remark}", stacklevel=2)


def _outputs(cotangents: Weights) -> Iterator[Weights]:
    """Yield the weights of each output that depends on the result: a row of the cotangents."""
    rows, seeds = next(iter(cotangents.values())).shape[:2]
    for row in range(rows):
        weights = {place: cotangent[row] for place, cotangent in cotangents.items()}
        seeds_read = np.any([weight.reshape(seeds, -1).any(1) for weight in weights.values()], 0)
        # One seed shows nothing of its noise, so its output is judged as if it read the mean.
        if seeds_read.sum() == 1:
            weights = {place: weight[seeds_read] / seeds for place, weight in weights.items()}
        if seeds_read.any():
            yield weights
