"""Bounded random processes, in Mbit per slot."""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaincc

from todg_jax._arrays import entries, row
from todg_jax._node import Node
from todg_jax._types import Numbers, Range, Table, Tree
from todg_jax.world.cells import Cells, Grid

# Draw 0 of a cell is its value. The others drive its state.
_GATE_DRAW = 1
_OFFSET_DRAW = 2


class Process(Node):
    """A bounded random value for each cell and slot: arrivals, link capacities or service rates.

    Subclass this, declare parameters as fields, and override at least `maximum` and `sample`. A
    process with a memory also overrides `init` and `advance`. Pass it to `todg_jax.scenario` as the
    value of a key.

    The cells are the devices (N,), the VMs (M, K) or the links (M, L, N). Where devices have
    links only to their nearest servers, the links have a row for each of those in place of all M.
    Your own process gives Mbit/s, and its `cells` has `shape`, `slot`, `seconds` in a slot, and
    `uniform(draw=0)`. The built-in ones give Mbit per slot, and their `sample` may be asked for
    only some of the cells.

    >>> import todg_jax as todg
    >>> class Pulse(todg.Process):
    ...     height: float
    ...     def maximum(self):
    ...         return self.height
    ...     def sample(self, state, cells):
    ...         return self.height * (cells.slot % 2)
    >>> scenario = todg.scenario("paper", devices=9, channels=4, servers=2, arrivals=Pulse(3.0))
    >>> scenario.to_arrays(slots=4)["arrivals"][:, 0].tolist()
    [0.0, 3.0, 0.0, 3.0]
    """

    def maximum(self) -> Numbers:
        """Return the largest value that each cell can take, on which the guarantees rest."""
        raise ValueError(f"{type(self).__name__} must define maximum()")

    def mean(self) -> Numbers:
        """Return each cell's long-run mean, or a bound on it from above."""
        return self.maximum()

    def walk(self) -> Iterator["Process"]:
        """Yield this process and all those inside it."""
        yield self
        for part in jax.tree.leaves(vars(self), lambda node: isinstance(node, Process)):
            if isinstance(part, Process):
                yield from part.walk()

    def init(self, grid: Grid) -> Tree:
        """Return the state in slot 0."""
        return None

    def advance(self, state: Tree, grid: Grid) -> Tree:
        """Return the state in the slot of `grid`, from that of the slot before."""
        return state

    def sample(self, state: Tree, cells: Cells) -> Array:
        """Return the values of some cells."""
        raise ValueError(f"{type(self).__name__} must define sample(state, cells)")

    def parameter_ranges(self) -> dict[str, Range]:
        """Say what is known of some fields, for choosing the steps of their slopes."""
        return {}


class Constant(Process):
    """The same value in every slot."""

    value: Numbers

    def maximum(self) -> Numbers:
        return self.value

    def sample(self, state: None, cells: Cells) -> Array:
        return cells.pick(self.value)


class Uniform(Process):
    """A value between `low` and `high`, drawn anew in every slot."""

    low: Numbers
    high: Numbers

    def maximum(self) -> Numbers:
        return self.high

    def mean(self) -> Numbers:
        return (self.low + self.high) / 2

    def parameter_ranges(self) -> dict[str, Range]:
        return {"low": Range(unit=self.high)}

    def sample(self, state: None, cells: Cells) -> Array:
        return cells.pick(self.low) + cells.pick(self.high - self.low) * cells.uniform()


class Poisson(Process):
    """A Poisson number of tasks of one size, and at most `cap` of them."""

    rate: Numbers
    size: Numbers
    cap: int

    def _cdf(self) -> Array:
        """Return P(count <= k) for each k below the cap, on a last axis."""
        return gammaincc(jnp.arange(1.0, self.cap + 1), jnp.expand_dims(self.rate, -1))

    def maximum(self) -> Numbers:
        return self.size * self.cap

    def mean(self) -> Numbers:
        return self.size * (1 - self._cdf()).sum(-1)

    def init(self, grid: Grid) -> Array:
        return self._cdf().ravel()

    def sample(self, state: Array, cells: Cells) -> Array:
        """Invert the distribution function by binary search."""
        tables = jnp.arange(jnp.size(self.rate), dtype=jnp.int32).reshape(jnp.shape(self.rate))
        # The state holds one table for each rate, end to end. This is the place before a cell's.
        before = cells.pick(tables) * self.cap - 1
        unit = cells.uniform()
        count = jnp.zeros(unit.shape, jnp.int32)
        for bit in reversed(range(self.cap.bit_length())):
            trial = jnp.minimum(count + 2**bit, self.cap)
            count = jnp.where(state[before + trial] <= unit, trial, count)
        return cells.pick(self.size) * count


class OnOff(Process):
    """Another process, gated by a two-state Markov chain. Mean spells are in slots."""

    on: Process
    mean_on: Numbers
    mean_off: Numbers

    def parameter_ranges(self) -> dict[str, Range]:
        return dict.fromkeys(("mean_on", "mean_off"), Range(low=1.0))

    def _duty(self) -> Numbers:
        return self.mean_on / (self.mean_on + self.mean_off)

    def maximum(self) -> Numbers:
        return self.on.maximum()

    def mean(self) -> Numbers:
        return self.on.mean() * self._duty()

    def init(self, grid: Grid) -> tuple[Array, Tree]:
        return grid.noise.happens(grid.shape, _GATE_DRAW, self._duty()), self.on.init(grid)

    def advance(self, state: tuple[Array, Tree], grid: Grid) -> tuple[Array, Tree]:
        gate, inner = state
        spell = jnp.where(gate, self.mean_on, self.mean_off)
        chance = 1 / spell
        if grid.renewed is not False:
            # A new link is on as often as any other, whatever the old one was.
            of_new_links = jnp.where(gate, 1 - self._duty(), self._duty())
            chance = jnp.where(grid.renewed, of_new_links, chance)
        flips = grid.noise.happens(grid.shape, _GATE_DRAW, chance)
        return gate ^ flips, self.on.advance(inner, grid)

    def sample(self, state: tuple[Array, Tree], cells: Cells) -> Array:
        gate, inner = state
        return jnp.where(cells.pick(gate), self.on.sample(inner, cells), 0)


class Replay(Process):
    """Values that are given for each slot, with the slots on the first axis."""

    values: Table

    def maximum(self) -> Numbers:
        return self.values.max(0)

    def mean(self) -> Numbers:
        return self.values.mean(0)

    def sample(self, state: None, cells: Cells) -> Array:
        return cells.pick(row(self.values, cells.noise.slot))


class Trace(Process):
    """A few series, laid end to end in `values`, that many cells read at offsets of their own."""

    values: Table
    start: Table
    """Where each cell's series begins."""
    length: Table
    peak: Numbers
    average: Numbers
    end: str
    """With "wrap" a series repeats. Otherwise its last value holds."""
    shifted: bool
    """Whether each cell starts at a random offset."""
    shortest: int

    def maximum(self) -> Numbers:
        return self.peak

    def mean(self) -> Numbers:
        return self.average

    def init(self, grid: Grid) -> tuple[Array, Array]:
        """Return each cell's offset, and how far each series has come."""
        unit = grid.noise.uniform(grid.shape, _OFFSET_DRAW) if self.shifted else jnp.zeros(())
        return self.advance(((unit * self.length).astype(jnp.int32), unit), grid)

    def advance(self, state: tuple[Array, Array], grid: Grid) -> tuple[Array, Array]:
        if self.end == "wrap":
            return state[0], grid.slot % self.length
        return state[0], jnp.minimum(grid.slot, self.length - 1)

    def sample(self, state: tuple[Array, Array], cells: Cells) -> Array:
        place = cells.pick(state[0]) + cells.pick(state[1])
        length = cells.pick(self.length)
        # Both terms are below the length, so a subtraction wraps their sum. A remainder is slow.
        place = cells.pick(self.start) + jnp.where(place < length, place, place - length)
        return entries(jnp.asarray(self.values), place)


class Downtime(Process):
    """For each server, 0 during its scheduled spans of slots and 1 otherwise."""

    spans: Table
    """(spans, 2, M): the first slot down and the first slot up again."""

    def maximum(self) -> Numbers:
        return jnp.ones(())

    def sample(self, state: None, cells: Cells) -> Array:
        down = (self.spans[:, 0] <= cells.noise.slot) & (cells.noise.slot < self.spans[:, 1])
        return 1.0 - jnp.any(down, 0)


class Mix(Process):
    """Each cell follows the one of several processes that `choice` names."""

    parts: tuple[Process, ...]
    choice: Numbers

    @staticmethod
    def _select(choice: Numbers, values: Sequence[Numbers]) -> Array:
        chosen = jnp.asarray(values[0])
        for index, value in enumerate(values[1:], 1):
            chosen = jnp.where(choice == index, value, chosen)
        return chosen

    def maximum(self) -> Numbers:
        return self._select(self.choice, [part.maximum() for part in self.parts])

    def mean(self) -> Numbers:
        return self._select(self.choice, [part.mean() for part in self.parts])

    def init(self, grid: Grid) -> list[Tree]:
        return [part.init(grid) for part in self.parts]

    def advance(self, state: list[Tree], grid: Grid) -> list[Tree]:
        return [part.advance(each, grid) for part, each in zip(self.parts, state, strict=True)]

    def sample(self, state: list[Tree], cells: Cells) -> Array:
        values = [part.sample(each, cells) for part, each in zip(self.parts, state, strict=True)]
        return self._select(cells.pick(self.choice), values)
