"""Warning of the doubtful ones among the slopes that a caller uses."""

import functools
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from todg_jax.gradients.directions import Design, by_entry
from todg_jax.gradients.doubts import doubt
from todg_jax.gradients.slopes import Slopes
from todg_jax.gradients.steps import Step

Changes = list[Array | None]
Weights = list[np.ndarray | None]
"""What one output makes of each real leaf of a result, or None if it leaves that out."""


class Audit:
    """Compares slopes with their noise, and with those over a step twice as long."""

    def __init__(self, slopes: Slopes, design: Design, step: Step, changes: Changes) -> None:
        self._slopes = slopes
        self._design = design
        self._near = changes, step.span
        self._longer = slopes.doubled(step)
        self._measures_read: set[str] = set()
        self.moved = np.zeros(slopes.values.size, bool)
        """In forward mode, the entries that have a tangent."""

    @functools.cached_property
    def _far(self) -> tuple[Changes, Array]:
        with jax.core.eval_context():
            changes = self._slopes.along(self._design.directions, self._longer).changes
        return changes, self._longer.span

    def note_tangents(self, tangents: list[np.ndarray]) -> None:
        self.moved = np.concatenate([(tangent != 0).any(0).ravel() for tangent in tangents])

    def of_measure(self, name: str) -> None:
        """In forward mode, judge a measure that is read. Its cells are judged together."""
        if name in self._measures_read:
            return
        self._measures_read.add(name)

        def slopes(changes: Changes, span: Array) -> np.ndarray:
            change = getattr(self._slopes.as_result(changes), name)
            found = np.asarray(by_entry(self._design, span, change))
            found = found.reshape(*found.shape[:2], -1).swapaxes(1, 2)
            return found * self.moved[:, None, None]

        with jax.core.eval_context():
            pair = slopes(*self._near), slopes(*self._far)
        self._warn([pair], f" (this is the slope of {name})")

    def of_outputs(self, cotangents: Weights) -> None:
        """In reverse mode, judge each output of the caller's own function."""

        def slopes(weights: Weights, changes: Changes, span: Array) -> np.ndarray:
            """Each seed's slopes, scaled so that their mean is the gradient."""
            effect: Any = 0
            real = (change for change in changes if change is not None)
            for change, weight in zip(real, weights, strict=True):
                if weight is not None:
                    effect += (change * weight).reshape(*change.shape[:2], -1).sum(2)
            return np.asarray(by_entry(self._design, span, effect)) * len(self._slopes.seeds)

        self._warn(
            (slopes(weights, *self._near), slopes(weights, *self._far))
            for weights in _outputs(cotangents)
        )

    def _warn(self, pairs: Iterable[tuple[np.ndarray, np.ndarray]], remark: str = "") -> None:
        """Warn once for each parameter. Slopes have entries first and seeds last."""
        problems: dict[str, str] = {}
        for near, far in pairs:
            seeds = near.shape[-1]
            for name, entries in self._slopes.entries():
                problem = doubt(near[entries].reshape(-1, seeds), far[entries].reshape(-1, seeds))
                if problem:
                    problems.setdefault(name, problem)
        for name, problem in problems.items():
            warnings.warn(f"the slope in {name} {problem}{remark}", stacklevel=2)


def _outputs(cotangents: Weights) -> Iterator[Weights]:
    """The weights of each output that depends on the result.

    One seed alone shows nothing of its noise. So an output that reads only one is judged as if it
    read the mean of them all.
    """
    given = [cotangent for cotangent in cotangents if cotangent is not None]
    rows, seeds = given[0].shape[:2]
    for row in range(rows):
        read = np.any([x[row].reshape(seeds, -1).any(1) for x in given], 0)
        weights = [None if x is None else x[row] for x in cotangents]
        if read.sum() == 1:
            weights = [None if x is None else x[read] / seeds for x in weights]
        if read.any():
            yield weights
