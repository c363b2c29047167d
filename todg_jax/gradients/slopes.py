"""Central differences on common random numbers, in some leaves of a simulation's inputs.

The entries of those leaves are laid end to end as one vector, which moves along given directions.
`xp` is NumPy for plain numbers, and `jax.numpy` under `jit` or `vmap`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax import Array, lax

from todg_jax._checks import is_traced, one_of
from todg_jax._tracing import is_real, is_staged, numpy_for
from todg_jax._types import Range, Tree
from todg_jax.core.job import Clock, Inputs
from todg_jax.core.model import model_of
from todg_jax.core.result import BaseResult, Fault
from todg_jax.gradients import steps
from todg_jax.gradients.directions import Directions
from todg_jax.gradients.spans import over_span_of
from todg_jax.gradients.steps import ChosenSteps, Step


class Simulator(Protocol):
    """Runs one kind of job at any inputs."""

    @property
    def clock(self) -> Clock:
        """The job's options that count slots."""

    def __call__(self, points: Sequence[Inputs], seeds: np.ndarray | Array) -> list[BaseResult]:
        """Return the result at each of some inputs. A run that fails does not raise."""


class Differences(NamedTuple):
    """What moving along some directions has done."""

    changes: BaseResult
    """The change in each real leaf from end to end, with directions on a new first axis."""
    step: Step
    flat: Array
    """For each direction, whether one of its ends had no effect at all."""


class MovingLeaf(NamedTuple):
    """A leaf of the inputs whose slopes are wanted."""

    name: str
    range: Range | None
    chosen_step: float | None
    place: int
    """Its index among all the leaves of the inputs."""
    value: Array
    entries: slice
    """Where it lies in the vector."""


def replaced_if(condition: Array, replacement: Callable[[], Tree], value: Tree) -> Tree:
    """Return a value, or a replacement that is computed only if the condition holds."""
    if is_staged(condition):
        return lax.cond(condition, replacement, lambda: value)
    if condition:
        return replacement()
    return value


def _joined(*arrays: Array) -> Array:
    """Lay some arrays end to end, as one vector."""
    xp = numpy_for(arrays)
    return xp.concatenate([xp.asarray(array).ravel() for array in arrays])


def _stacked_like(model: Array, *leaves: Array) -> np.ndarray:
    """Stack one leaf of several results. Histograms are cut or padded to the bins of `model`."""
    stack = np.zeros((len(leaves), *model.shape), leaves[0].dtype)
    for row, leaf in zip(stack, leaves, strict=True):
        common = tuple(map(slice, map(min, model.shape, leaf.shape)))
        row[common] = leaf[common]
    return stack


class Slopes:
    """The differences around a job's `inputs`, in the leaves at `places`.

    `centre` is the result at the inputs themselves.
    """

    def __init__(
        self,
        simulator: Simulator,
        inputs: Inputs,
        seeds: np.ndarray | Array,
        centre: BaseResult,
        places: Sequence[int],
        chosen: ChosenSteps,
    ) -> None:
        self._simulator = simulator
        self._xp = numpy_for((inputs, centre))
        self.inputs = inputs
        self.seeds = seeds
        self.centre = centre
        model = model_of(inputs.scenario)
        network = model.network(inputs.scenario)
        self.probes = model.probes()
        self._unit = model.unit(network)

        described = list(steps.parameters(inputs, network))
        for name in chosen.keys() - {None}:
            one_of("parameter in step", name, sorted({each.name for each in described}))
        self._leaves, self._structure = jax.tree.flatten(inputs)
        self.moving: list[MovingLeaf] = []
        start = 0
        for place in places:
            name, limits = described[place]
            value = self._xp.asarray(self._leaves[place], jax.dtypes.canonicalize_dtype(float))
            entries = slice(start, start + value.size)
            size = chosen.get(name, chosen.get(None))
            self.moving.append(MovingLeaf(name, limits, size, place, value, entries))
            start = entries.stop
        self.values = _joined(*(leaf.value for leaf in self.moving))

    def _inputs_at(self, point: Array) -> Inputs:
        leaves = list(self._leaves)
        for leaf in self.moving:
            leaves[leaf.place] = point[leaf.entries].reshape(leaf.value.shape)
        return jax.tree.unflatten(self._structure, leaves)

    def _results_at(self, points: Sequence[Array]) -> list[BaseResult]:
        """Simulate some vectors. Totals are those of the slots that the centre measures."""
        warmup = self._xp.asarray(self.centre.warmup_slots)
        slots = int(self._simulator.clock.slots)
        results = self._simulator([self._inputs_at(point) for point in points], self.seeds)
        return [over_span_of(warmup, result, slots, self.inputs.measures) for result in results]

    def along(self, directions: Directions, step: Step) -> Differences:
        """Move forwards and backwards along each direction, by a given step."""
        xp = numpy_for((self.centre, self.values, step, directions))
        # All the ends ahead come first, and then all those behind.
        signs = xp.concatenate([directions, -directions])
        moves = signs * xp.where(signs > 0, step.up, step.down)
        centre = self.centre
        if xp is np:
            # Plain jobs are run together, so that they spread over the cores.
            centre = jax.device_get(centre)
            ends = jax.tree.map(_stacked_like, centre, *self._results_at(list(self.values + moves)))
        else:
            ends = jax.vmap(lambda point: self._results_at([point])[0])(self.values + moves)

        # An end that fails lies past a limit. The centre takes its place, and the change over the
        # other half is stretched to the whole span.
        failed = Fault.spoil(ends.fault).any(1)
        spans = (abs(directions) * step.span).sum(1)
        reached = xp.where(failed, 0, abs(moves).sum(1)).reshape(2, -1).sum(0)

        @np.errstate(all="ignore")
        def change(at_ends: Array, at_centre: Array) -> Array | None:
            if not is_real(at_centre):
                return None
            column = (-1, *[1] * at_centre.ndim)
            above, below = xp.split(xp.where(failed.reshape(column), at_centre, at_ends), 2)
            # An infinite measure has no slope, and a NaN here would spread to every other one.
            difference = xp.where(xp.isinf(above) | xp.isinf(below), 0, above - below)
            return difference * (spans / reached).reshape(column)

        in_vain = (moves != 0).any(1)
        for name in self.probes.of_effect:
            in_vain &= (getattr(ends, name) == getattr(centre, name)).all(1)
        flat = in_vain.reshape(2, -1).any(0)
        return Differences(jax.tree.map(change, ends, centre), step, flat)

    def _step(self, of_leaf: Callable[[MovingLeaf], Step]) -> Step:
        """Join the steps of all the leaves."""
        return jax.tree.map(_joined, *map(of_leaf, self.moving))

    def _first_step(self, leaf: MovingLeaf) -> Step:
        return steps.first_step(leaf.value, leaf.range, self._unit, leaf.chosen_step)

    def _wider_step(self, leaf: MovingLeaf) -> Step:
        if not _is_guessed(leaf):
            return self._first_step(leaf)
        return steps.wider_step(leaf.value, self._first_step(leaf), self._unit)

    def measure(self, directions: Directions) -> Differences:
        """Move along each direction, by steps that suit the parameters."""
        first = self._step(self._first_step)
        differences = self.along(directions, first)
        # A parameter that acts in whole slots may not have felt its step. It gets a second try.
        if any(map(_is_guessed, self.moving)):
            flat = (differences.flat[:, None] & (directions != 0)).any(0)
            wider = self._step(self._wider_step).where(flat, first)
            widened = (wider.span != first.span).any()
            differences = replaced_if(widened, lambda: self.along(directions, wider), differences)
        # If both ends have failed, the change has been stretched from a span of 0.
        score = getattr(differences.changes, self.centre.catalogue.score)
        if not is_traced(score) and not np.isfinite(score).all():
            names = ", ".join(dict.fromkeys(leaf.name for leaf in self.moving))
            raise ValueError(
                f"the runs fail on both sides of a step in {names}; pass a smaller step"
            )
        return differences

    def shared(self, step: Step) -> Step:
        """Lengthen a step, for the small entries of each array, to that of the whole array."""
        shared = self._step(
            lambda leaf: steps.shared_step(leaf.value, leaf.range, self._unit, leaf.chosen_step)
        )
        return shared.where(shared.span > step.span, step)

    def doubled(self, step: Step) -> Step:
        """Return twice a step, as far as the limits allow."""

        def of_leaf(leaf: MovingLeaf) -> Step:
            down, up = (2 * side[leaf.entries].reshape(leaf.value.shape) for side in step)
            return steps.clipped(leaf.value, Step(down, up), leaf.range)

        return self._step(of_leaf)


def _is_guessed(leaf: MovingLeaf) -> bool:
    """Tell whether neither the model nor the user has said what step suits a leaf."""
    return leaf.range is None and leaf.chosen_step is None
