"""The protocol of measures, and how their samples are combined over a run."""

import re
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from todg_jax._checks import one_of
from todg_jax._node import Node
from todg_jax._types import Flag, PerDevice, PerVM, Real, Tree, Whole
from todg_jax.fluid.ledger.pieces import Delivered
from todg_jax.fluid.network import Network
from todg_jax.fluid.policies.base import Decision, Flows, Link, Observation
from todg_jax.fluid.slot import Events, State
from todg_jax.matching.result import Matching


class Slot(NamedTuple):
    """What happened in one slot, as a measure sees it."""

    seen: Observation
    state: Tree
    """The policy's own state at the start of the slot."""
    matching: Matching
    link: Link
    decision: Decision
    flows: Flows
    backlog: PerDevice
    """At the end of the slot, as is `server_backlog`."""
    server_backlog: PerVM
    delivered: Delivered
    progress: Real
    """The share of the run's measured slots that came before this one."""

    @classmethod
    def of(cls, before: State, events: Events, after: State, delivered: Delivered) -> "Slot":
        return cls(
            seen=events.seen,
            state=before.policy,
            matching=events.matching,
            link=events.link,
            decision=events.decision,
            flows=events.flows,
            backlog=after.devices.backlog,
            server_backlog=after.vms.backlog.reshape(events.received.shape),
            delivered=delivered,
            progress=jnp.zeros(()),
        )


class Measure(Node):
    """Subclass this, declare parameters as fields, and override `sample`.

    The result gains an attribute, and a sweep a column, called `name`: by default the class's
    name in snake case. `combine` says what is taken over the slots after warm-up: "mean", "sum",
    "max", "min" or "last".
    """

    name: ClassVar[str]
    combine: ClassVar[str] = "mean"

    def __init_subclass__(cls) -> None:
        if "name" not in {*vars(cls), *cls.__annotations__}:
            cls.name = re.sub(r"(?<=[a-z\d])(?=[A-Z])", "_", cls.__name__).lower().lstrip("_")
        super().__init_subclass__()

    def sample(self, slot: Slot) -> Tree:
        """The measure in one slot: an array, or a pytree of them."""
        raise ValueError(f"{type(self).__name__} must define sample(slot)")

    def report(self, combined: Tree, network: Network, slots: Real) -> Array | Mapping[str, Array]:
        """The value for a run of so many measured slots, or several values by name."""
        return combined


_COMBINATIONS = ("mean", "sum", "max", "min", "last")


class Tally(NamedTuple):
    """The samples of some measures, each combined over some slots and grouped by how."""

    sums: dict[int, Tree]
    maxima: dict[int, Tree]
    """Minima are kept as the maxima of their negatives."""

    @classmethod
    def of(cls, measures: Sequence[Measure], slot: Slot, slots: Whole, warmup: Whole) -> "Tally":
        """Of one slot in a run of so many."""
        now, tally = slot.seen.slot, cls({}, {})
        slot, last = slot._replace(progress=(now - warmup) / (slots - warmup)), now == slots - 1
        for index, measure in enumerate(measures):
            how = one_of(f"combine of {measure.name}", measure.combine, _COMBINATIONS)
            sample = jax.tree.map(lambda x: jnp.asarray(x, float), measure.sample(slot))
            if how == "last":
                sample = jax.tree.map(lambda x: jnp.where(last, x, 0), sample)
            if how == "min":
                sample = jax.tree.map(jnp.negative, sample)
            (tally.maxima if how in ("max", "min") else tally.sums)[index] = sample
        return tally

    def only_if(self, counted: Flag | bool) -> "Tally":
        """Itself, or else the tally of no slots."""
        return Tally(
            jax.tree.map(lambda x: jnp.where(counted, x, 0), self.sums),
            jax.tree.map(lambda x: jnp.where(counted, x, -jnp.inf), self.maxima),
        )

    def plus(self, other: "Tally") -> "Tally":
        return Tally(
            jax.tree.map(jnp.add, self.sums, other.sums),
            jax.tree.map(jnp.maximum, self.maxima, other.maxima),
        )

    def folded(self) -> "Tally":
        """One tally from a stack of them."""
        return Tally(
            jax.tree.map(lambda x: x.sum(0), self.sums),
            jax.tree.map(lambda x: x.max(0), self.maxima),
        )

    def report(
        self,
        measures: Sequence[Measure],
        network: Network,
        slots: Whole,
        given: Mapping[str, Array],
    ) -> dict[str, Array]:
        """Every measure's values by name, beside some `given` ones."""
        values = {name: jnp.asarray(value, float) for name, value in given.items()}
        for index, measure in enumerate(measures):
            divisor = {"mean": slots, "min": -1}.get(measure.combine, 1)
            combined = (self.sums | self.maxima)[index]
            combined = jax.tree.map(lambda x, divisor=divisor: x / divisor, combined)
            found = measure.report(combined, network, slots.astype(float))
            for name, value in (
                found if isinstance(found, Mapping) else {measure.name: found}
            ).items():
                if name in values:
                    raise ValueError(f"two measures are called {name}; give one another name")
                if isinstance(value, tuple | list | Mapping):
                    raise ValueError(f"measure {name} must report one array; define its report")
                values[name] = jnp.asarray(value, float)
        return values
