"""What a simulation of any model returns."""

import dataclasses
import dis
import enum
import sys
from collections.abc import Iterable, Mapping
from types import FrameType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from todg_jax._checks import is_traced
from todg_jax._node import Node
from todg_jax._text import is_plain_array
from todg_jax.core.catalogue import Catalogue
from todg_jax.core.distribution import HISTOGRAMS

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = ("drop_rate", "on_time", "delay_mean", "delay_max")
"""The text of a result has those of these measures that it holds, beside its score."""


class Fault(enum.IntFlag):
    """Why a run's measures cannot be trusted."""

    WINDOW = 1
    """The model's tables were too short. A plain call runs again with longer ones."""
    MATCHER = 2
    NAN = 4
    PRECISION = 8
    """float32 had too few digits. A plain call runs again in float64."""
    CHOICE = 16
    """The policy chose something that does not exist."""
    MEMORY = 32
    """The policy's state has gained a NaN. It may be unused, so the run keeps its measures."""

    @classmethod
    def spoil(cls, faults: Array) -> Array:
        """Tell for each run whether its faults leave it without measures."""
        return faults & ~cls.MEMORY.value > 0

    @classmethod
    def among(cls, faults: Array) -> "Fault":
        """Return the faults that any of some runs has."""
        return cls(int(np.bitwise_or.reduce(np.asarray(faults), axis=None)))

    def if_(self, raised: Array) -> Array:
        """Return this fault's bit where it is raised, and 0 elsewhere."""
        return jnp.where(raised, jnp.int32(self), 0)


def _reads_on(caller: FrameType) -> bool:
    """Tell whether some code is about to take an attribute of the one that it has asked for."""
    later = (step for step in dis.get_instructions(caller.f_code) if step.offset > caller.f_lasti)
    return next(later).opname in ("LOAD_ATTR", "LOAD_METHOD")


class BaseResult(Node):
    """Measures over the slots after warm-up, with seeds on the first axis.

    A model's subclass has a catalogue, and a field for each measure that every run reports.
    """

    catalogue: ClassVar[Catalogue]
    remedies: ClassVar[Mapping[Fault, str]] = {
        Fault.NAN: (
            "a parameter is negative or NaN, the policy produced a NaN or an infinite weight, or a "
            "process of your own left the range from 0 to its maximum"
        ),
        Fault.CHOICE: "the policy chose something that the scenario does not have",
        Fault.MATCHER: "the matcher did not converge; try matcher='hungarian'",
        Fault.PRECISION: "float32 has too few digits for this run; use JAX's x64 mode",
        Fault.WINDOW: "the run outgrew its tables; pass a larger window",
    }
    why_idle: ClassVar[str] = "Check the policy, or use more slots"
    """What to look at if a run has served nothing."""

    asked: dict[str, Array]
    """The measures that have no field, such as percentiles. They are attributes too."""
    seed: Int[Array, "seeds"]
    fault: Int[Array, "seeds"]
    history: Any
    """With `record=True`, the model's entry for each slot, with axes (seeds, slots, ...)."""

    @classmethod
    def always_measured(cls) -> list[str]:
        """List the measures that are fields."""
        shared = {field.name for field in dataclasses.fields(BaseResult)}
        return [field.name for field in dataclasses.fields(cls) if field.name not in shared]

    @classmethod
    def of(cls, values: Mapping[str, Array], seed: Array, fault: Array, history: Any) -> Self:
        """Build one run's result from its measures by name. With a fault they become NaN."""
        spoilt = Fault.spoil(fault)
        asked = {name: jnp.where(spoilt, jnp.nan, value) for name, value in values.items()}
        always = {name: asked.pop(name) for name in cls.always_measured()}
        fields = {field.name for field in dataclasses.fields(cls)}
        for name in asked:
            if name in fields or hasattr(cls, name) or not name.isidentifier():
                raise ValueError(f"a measure cannot be called {name!r}; give it another name")
        return cls(asked=asked, seed=seed, fault=fault, history=history, **always)

    @classmethod
    def on_request(cls) -> tuple[str, ...]:
        """List the built-in measures that only `percentiles=True` adds."""
        return ()

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        # Programs test `history is None`, so only one that goes on to read from it is stopped.
        if name == "history" and value is None and _reads_on(sys._getframe(1)):  # noqa: SLF001
            raise ValueError("this run has no history; pass record=True to simulate")
        return value

    def __getattr__(self, name: str) -> Array:
        if name in vars(self).get("asked", ()):
            return self.asked[name]
        if name in self.on_request():
            raise AttributeError(f"{name} is measured only with simulate(percentiles=True)")
        raise AttributeError(f"this result has no measure {name!r}")

    def __repr__(self) -> str:
        name = type(self).__name__
        measures = self.measures()
        if not all(map(is_plain_array, (self.seed, *measures.values()))):
            return f"<{name} with {len(measures)} measures>"
        chosen = [self.catalogue.score, *_SHOWN, *self.own_measures()]
        means = [
            f"{key}={np.mean(np.asarray(measures[key])):.4g}"
            for key in chosen
            if key in measures and measures[key].shape == self.seed.shape
        ]
        return (
            f"<{name} of {self.seed.size:,} run(s), with the means {', '.join(means)}; "
            f"measures() has all {len(measures)} measures, and to_frame() a row for each seed>"
        )

    def measures(self) -> dict[str, Array]:
        """Return every measure by name."""
        return {name: getattr(self, name) for name in self.always_measured()} | self.asked

    def with_measures(self, values: Mapping[str, Array]) -> Self:
        """Return a copy in which some measures have other values."""
        fields = {name: value for name, value in values.items() if name not in self.asked}
        asked = {name: values.get(name, value) for name, value in self.asked.items()}
        return self.replace(asked=asked, **fields)

    def extra_measures(self) -> list[str]:
        """List the built-in measures that this result has beside its fields."""
        return [name for name in self.on_request() if name in self.asked]

    def own_measures(self) -> list[str]:
        """List the user's own measures."""
        return sorted(set(self.asked) - set(self.extra_measures()))

    def check(self) -> Self:
        """Raise if a run failed, and otherwise return the result.

        `simulate` does so itself, except under `jit` or `vmap`. There the measures of a failed run
        are NaN, and this tells why.
        """
        faults = Fault.among(self.fault)
        for fault, remedy in self.remedies.items():
            if fault in faults:
                error = RuntimeError if fault is Fault.MATCHER else ValueError
                raise error(remedy)
        for name, values in self.asked.items():
            if not is_traced(values) and np.isnan(values).any():
                raise ValueError(f"measure {name} is NaN; guard a 0 / 0 with jnp.where")
        return self

    def idle_runs(self) -> int:
        """Count the runs that served nothing."""
        return int(np.sum(np.asarray(getattr(self, self.catalogue.work)) == 0))

    def of_first(self, devices: int, types: int) -> Self:
        """Return the result for only so many devices and task types."""
        cropped = {}
        for name, values in self.measures().items():
            if name.startswith("device_"):
                cropped[name] = values[:, :devices]
            elif name.startswith("type_"):
                cropped[name] = values[:, :types]
        return self.with_measures(cropped)

    def trimmed(self) -> Self:
        """Return the result with histograms that end at the longest delay of its runs."""
        present = [name for name in HISTOGRAMS if name in self.asked]
        if not present:
            return self
        bins = int(np.nan_to_num(self.delay_max).max(initial=1))
        return self.with_measures({name: self.asked[name][..., :bins].copy() for name in present})

    def columns(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        """Return some measures as columns. An array gives one for each entry: `type_served_0`."""
        columns = {}
        for name in names:
            values = np.asarray(getattr(self, name))
            for index in np.ndindex(values.shape[1:]):
                columns["_".join(map(str, (name, *index)))] = values[:, *index]
        return columns

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each seed, with the measures in all, by task type, and of your own."""
        import pandas as pd

        if np.ndim(self.seed) != 1:
            raise ValueError("to_frame needs one row of seeds; index the axes that vmap has added")
        built_in = [
            name
            for name in self.always_measured() + self.extra_measures()
            if name not in HISTOGRAMS and not name.startswith("device_")
        ]
        built_in.sort(key=lambda name: name.startswith("type_"))
        index = pd.Index(np.asarray(self.seed, int), name="seed")
        return pd.DataFrame(self.columns(built_in + self.own_measures()), index, dtype=float)
