"""A request for some runs, split by what changing each part costs."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from todg_jax.core.measure import Measure
from todg_jax.matching.matchers import Matcher
from todg_jax.world.world import Shape


class Program(NamedTuple):
    """The options that shape the compiled program."""

    matcher: Matcher
    window: int
    """The rows of the model's tables. A run that outgrows them is repeated with more."""
    percentiles: bool
    recorded_slots: int
    finds_warmup: bool
    shared_shape: Shape | None = None
    """The larger arrays in which the serial backend runs the job, to share a program."""


class Clock(NamedTuple):
    """The options that count slots. They are arguments, so changing them never recompiles."""

    slots: int | Array
    warmup: int | Array
    delta: int | Array
    """The slots between two matchings."""


class Inputs(NamedTuple):
    """All the numbers of a run that can be differentiated."""

    scenario: Any
    """A `World` of some model."""
    policy: Any
    """A `BasePolicy` of the same model."""
    measures: tuple[Measure, ...]
    """The user's own."""


class Job(NamedTuple):
    """The runs of one policy in one scenario."""

    program: Program
    clock: Clock
    inputs: Inputs
    seeds: np.ndarray | Array

    @property
    def links(self) -> int:
        """Count the links that are drawn in a slot."""
        return self.inputs.scenario.links

    @property
    def tabled_links(self) -> int:
        """Count the entries of the full table into which a matcher spreads the stations' links."""
        scenario = self.inputs.scenario
        if not scenario.stations or self.program.matcher == "auction":
            return 0
        return scenario.devices * scenario.channels * scenario.servers

    @property
    def slots_played(self) -> int:
        """Count the slots of one run. Finding its warm-up takes a pass of its own."""
        passes = 2 if self.program.finds_warmup else 1
        return passes * int(self.clock.slots)

    def with_window(self, window: int) -> "Job":
        """Return the same job with tables of another length."""
        return self._replace(program=self.program._replace(window=window))
