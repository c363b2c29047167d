"""The protocol of measures, and how their samples are combined over a run."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from todg_jax._checks import one_of
from todg_jax._node import Node
from todg_jax._types import Flag, Real, Tree, Whole

_COMBINATIONS = ("mean", "sum", "max", "min", "last")
_WORD_BOUNDARY = re.compile(r"(?<=[a-z\d])(?=[A-Z])")


class Measure(Node):
    """A quantity of your own that is sampled in each slot, and combined over a run.

    Subclass this, declare parameters as fields, and override `sample`. The result gains an
    attribute for the measure, and a sweep gains a column.

    Attributes:
        name: What that attribute is called. By default it is the class's name in snake case.
        combine: What is taken over the slots after warm-up: "mean", "sum", "max", "min" or "last".

    >>> import todg_jax as todg
    >>> class Senders(todg.Measure):
    ...     combine = "max"
    ...     def sample(self, slot):
    ...         return (slot.flows.sent > 0).sum()
    >>> scenario = todg.scenario("paper", devices=9, channels=4, servers=2)
    >>> todg.simulate(scenario, todg.TODG(), slots=50, measures=[Senders()]).senders.tolist()
    [4.0]
    """

    name: ClassVar[str]
    combine: ClassVar[str] = "mean"

    def __init_subclass__(cls) -> None:
        if "name" not in {*vars(cls), *cls.__annotations__}:
            cls.name = _WORD_BOUNDARY.sub("_", cls.__name__).lower().lstrip("_")
        super().__init_subclass__()

    def sample(self, slot: Any) -> Tree:
        """Return the measure in one slot: an array, or a pytree of them."""
        raise ValueError(f"{type(self).__name__} must define sample(slot)")

    def report(self, combined: Tree, network: Any, slots: Real) -> Array | Mapping[str, Array]:
        """Return the value for a run of so many measured slots, or several values by name."""
        return combined


class Tally(NamedTuple):
    """The samples of some measures over some slots. Each is filed under its measure's place."""

    sums: dict[int, Tree]
    maxima: dict[int, Tree]
    """Minima are kept as the maxima of their negatives."""

    @classmethod
    def of(cls, measures: Sequence[Measure], slot: Tree, is_last: Flag) -> "Tally":
        """Sample one slot."""
        tally = cls({}, {})
        for place, measure in enumerate(measures):
            how = one_of(f"combine of {measure.name}", measure.combine, _COMBINATIONS)
            sample = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), measure.sample(slot))
            if how == "max":
                tally.maxima[place] = sample
            elif how == "min":
                tally.maxima[place] = jax.tree.map(jnp.negative, sample)
            elif how == "last":
                tally.sums[place] = jax.tree.map(lambda leaf: jnp.where(is_last, leaf, 0), sample)
            else:
                tally.sums[place] = sample
        return tally

    def only_if(self, counted: Flag | bool) -> "Tally":
        """Return this tally if it is counted, and otherwise that of no slots."""
        return Tally(
            jax.tree.map(lambda leaf: jnp.where(counted, leaf, 0), self.sums),
            jax.tree.map(lambda leaf: jnp.where(counted, leaf, -jnp.inf), self.maxima),
        )

    def plus(self, other: "Tally") -> "Tally":
        """Return the tally of the slots of both."""
        return Tally(
            jax.tree.map(jnp.add, self.sums, other.sums),
            jax.tree.map(jnp.maximum, self.maxima, other.maxima),
        )

    def folded(self) -> "Tally":
        """Return one tally from a stack of them."""
        return Tally(
            jax.tree.map(lambda leaf: leaf.sum(0), self.sums),
            jax.tree.map(lambda leaf: leaf.max(0), self.maxima),
        )

    def combined(self, measures: Sequence[Measure], measure: Measure, slots: Whole | int) -> Tree:
        """Return the samples of one of the measures over so many slots, combined as it asks."""
        return self._combined(measures.index(measure), measure, slots)

    def _combined(self, place: int, measure: Measure, slots: Whole | int) -> Tree:
        if measure.combine == "max":
            return self.maxima[place]
        if measure.combine == "min":
            return jax.tree.map(jnp.negative, self.maxima[place])
        if measure.combine == "mean":
            return jax.tree.map(lambda leaf: leaf / slots, self.sums[place])
        return self.sums[place]

    def report(
        self, measures: Sequence[Measure], network: Tree, slots: Whole, given: Mapping[str, Array]
    ) -> dict[str, Array]:
        """Return every measure's values by name, beside some `given` ones."""
        values = {name: jnp.asarray(value, float) for name, value in given.items()}
        for place, measure in enumerate(measures):
            combined = self._combined(place, measure, slots)
            reported = measure.report(combined, network, slots.astype(float))
            if not isinstance(reported, Mapping):
                reported = {measure.name: reported}
            for name, value in reported.items():
                if name in values:
                    raise ValueError(f"two measures are called {name}; give one another name")
                if isinstance(value, tuple | list | Mapping):
                    raise ValueError(f"measure {name} must report one array; define its report")
                values[name] = jnp.asarray(value, float)
        return values
