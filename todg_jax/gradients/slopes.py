"""Some leaves of a simulation's inputs as one vector, and the slopes in it."""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array

from todg_jax._checks import amount, is_traced, one_of, shaped
from todg_jax._tracing import numpy_for
from todg_jax._types import Range, Tree
from todg_jax.fluid.network import network_of
from todg_jax.fluid.result import Result
from todg_jax.gradients.differences import Differences, Directions, adaptive, differences
from todg_jax.gradients.spans import over_span_of
from todg_jax.gradients.steps import Step, first_step, parameters, shared_step, wider_step


class Run(Protocol):
    """Runs one kind of job at any inputs."""

    @property
    def clock(self) -> Any:
        """Its `slots` is the length of each run."""

    def __call__(self, points: Sequence[Tree], seeds: np.ndarray | Array) -> list[Result]:
        """The result at each of some inputs. A run that fails does not raise."""


def chosen_steps(step: float | Mapping[str, float] | None) -> dict[str | None, float]:
    """The user's steps by parameter. The one under None is for all."""
    given = {} if step is None else dict(step) if isinstance(step, Mapping) else {None: step}
    if is_traced(list(given.values())):
        raise ValueError("step must be a plain number; it cannot be traced")
    for value in given.values():
        shaped("step", value)
    return {name: amount("step", value, positive=True) for name, value in given.items()}


def _vector(arrays: Sequence[Array]) -> Array:
    xp = numpy_for(arrays)
    return xp.concatenate([xp.asarray(array).ravel() for array in arrays])


def _joined(steps: Sequence[Step]) -> Step:
    return Step(*map(_vector, zip(*steps, strict=True)))


class Slopes:
    """Differences around a job's `inputs`, in the leaves at `places`."""

    def __init__(
        self,
        run: Run,
        inputs: Tree,
        seeds: np.ndarray | Array,
        centre: Result,
        places: Sequence[int],
        chosen: Mapping[str | None, float],
    ) -> None:
        self._run = run
        self._places = places
        self._measures = inputs.measures
        self.centre = centre
        self.seeds = seeds
        self._leaves, self._structure = jax.tree.flatten(inputs)
        self.network = network_of(inputs.scenario)
        described = list(parameters(inputs, self.network))
        for name in chosen.keys() - {None}:
            one_of("parameter in step", name, sorted({each.name for each in described}))
        self._parameters = [described[place] for place in places]
        self._chosen = [chosen.get(each.name, chosen.get(None)) for each in self._parameters]
        self._xp, real = numpy_for((inputs, centre)), jax.dtypes.canonicalize_dtype(float)
        self._arrays = [self._xp.asarray(self._leaves[place], real) for place in places]
        self.shapes = [array.shape for array in self._arrays]
        self.values = _vector(self._arrays)

    def entries(self) -> Iterator[tuple[str, slice]]:
        """Each parameter's name, and where it lies in the vector."""
        ends = itertools.pairwise([0, *itertools.accumulate(x.size for x in self._arrays)])
        return (
            (each.name, slice(*pair)) for each, pair in zip(self._parameters, ends, strict=True)
        )

    def _inputs(self, values: Array) -> Tree:
        leaves = list(self._leaves)
        for place, shape, (_, entries) in zip(
            self._places, self.shapes, self.entries(), strict=True
        ):
            leaves[place] = values[entries].reshape(shape)
        return jax.tree.unflatten(self._structure, leaves)

    def as_result(self, changes: Sequence[Array | None]) -> Result:
        """The changes in the leaves of a result, under their names."""
        return jax.tree.unflatten(jax.tree.structure(self.centre), changes)

    def along(self, directions: Directions, step: Step) -> Differences:
        """The changes over a given step. Totals are those of the slots that the centre measures."""
        warmup = self._xp.asarray(self.centre.warmup_slots)
        slots = self._run.clock.slots

        def evaluate(points: Sequence[Array]) -> list[Result]:
            results = self._run([self._inputs(point) for point in points], self.seeds)
            return [over_span_of(warmup, result, slots, self._measures) for result in results]

        return differences(evaluate, self.centre, self.values, step, directions)

    def measure(self, directions: Directions) -> tuple[list[Array | None], Step]:
        """The changes in each leaf of the result, over steps that suit the parameters."""
        first, wider = [], []
        for array, (_, limits), size in zip(
            self._arrays, self._parameters, self._chosen, strict=True
        ):
            first.append(first_step(array, limits, self.network, size))
            unknown = limits is None and size is None
            wider.append(wider_step(array, first[-1], self.network) if unknown else first[-1])
        retries = any(a is not b for a, b in zip(first, wider, strict=True))
        found, step = adaptive(
            functools.partial(self.along, directions),
            directions,
            _joined(first),
            _joined(wider) if retries else None,
        )
        utility = self.as_result(found.changes).utility
        if not is_traced(utility) and not np.isfinite(utility).all():
            names = ", ".join(dict.fromkeys(name for name, _ in self.entries()))
            raise ValueError(
                f"the runs fail on both sides of a step in {names}; pass a smaller step"
            )
        return found.changes, step

    def shared(self, step: Step) -> Step:
        """The step, lengthened for the small entries of each array to that of the whole array."""
        steps = []
        for array, each, size in zip(self._arrays, self._parameters, self._chosen, strict=True):
            if size is None:
                steps.append(shared_step(array, each.range, self.network))
            else:
                steps.append(first_step(array, each.range, self.network, size))
        shared = _joined(steps)
        longer = shared.span > step.span
        return jax.tree.map(functools.partial(self._xp.where, longer), shared, step)

    def doubled(self, step: Step) -> Step:
        """Twice the step, as far as the limits allow."""
        xp, steps = self._xp, []
        for array, each, (_, entries) in zip(
            self._arrays, self._parameters, self.entries(), strict=True
        ):
            _, low, high = each.range or Range()
            room = xp.where(array.min() < low, xp.inf, array - low).ravel()
            down, up = (2 * side[entries] for side in step)
            steps.append(Step(xp.minimum(down, room), xp.minimum(up, high - array.ravel())))
        return _joined(steps)
