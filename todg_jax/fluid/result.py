"""What a simulation returns."""

import dataclasses
import enum
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from todg_jax._checks import is_traced
from todg_jax._node import Node
from todg_jax._tracing import is_key
from todg_jax._types import PerRun, Tree
from todg_jax.core.measure import Slot
from todg_jax.fluid.measures import PERCENTILES
from todg_jax.fluid.network import Network

if TYPE_CHECKING:
    import pandas as pd

MEASURES = (
    "utility",
    "paper_utility",
    "arrived",
    "served",
    "dropped_device",
    "dropped_server",
    "backlog",
    "delay_mean",
    "delay_max",
    "delay_bound",
)
HISTOGRAMS = ("delay_histogram", "type_delay_histogram")
_DISTRIBUTION = (
    *(f"{scope}delay_p{level}" for scope in ("", "type_") for level in PERCENTILES),
    *HISTOGRAMS,
    "device_delay_max",
)


class Fault(enum.IntFlag):
    """Why a run's measures cannot be trusted."""

    WINDOW = 1
    MATCHER = 2
    NAN = 4
    PRECISION = 8

    def if_(self, raised: Array) -> Array:
        return jnp.where(raised, jnp.int32(self), 0)


_REMEDIES = {
    Fault.NAN: (
        "a parameter is negative or NaN, the policy produced a NaN, or a process of your own "
        "left the range from 0 to its maximum"
    ),
    Fault.MATCHER: "the matcher did not converge; try matcher='hungarian'",
    Fault.PRECISION: (
        "some tasks are too small to follow beside all the data before them; use JAX's x64 mode, "
        "or a shorter run"
    ),
    Fault.WINDOW: "data waited longer than the delay ledger reaches; pass a larger window",
}


class History(NamedTuple):
    """A run slot by slot, warm-up included. Axes are (seeds, slots, N) or (seeds, slots, M, K)."""

    backlog: Array
    """At the start of the slot, as are `server_backlog` and `state`."""
    server_backlog: Array
    state: Tree
    """The policy's own state. For TODG, its delay queues `device` and `server`."""
    arrivals: Array
    channel: Array
    server: Array
    sent: Array
    dropped: Array
    served: Array
    """By each VM."""
    server_dropped: Array
    local: Array | None
    """None in a scenario without energy, as is `power`."""
    power: Array | None

    @classmethod
    def of(cls, slot: Slot, network: Network) -> "History":
        """One slot's entry."""
        return cls(
            backlog=slot.seen.backlog,
            server_backlog=slot.seen.server_backlog,
            state=jax.tree.map(lambda x: jax.random.key_data(x) if is_key(x) else x, slot.state),
            arrivals=slot.seen.arrivals,
            channel=slot.link.channel,
            server=slot.link.server,
            sent=slot.flows.sent,
            dropped=slot.flows.dropped,
            served=slot.flows.served,
            server_dropped=slot.flows.server_dropped,
            local=slot.flows.local if network.uses_energy else None,
            power=slot.flows.power if network.uses_energy else None,
        )


class Result(Node):
    """Measures over the slots after warm-up, with seeds on the first axis. Amounts are in Mbit.

    Those that were asked for, by `percentiles` or `measures`, are attributes too.
    """

    utility: PerRun
    paper_utility: PerRun
    arrived: PerRun
    served: PerRun
    dropped_device: PerRun
    dropped_server: PerRun
    backlog: PerRun
    delay_mean: PerRun
    delay_max: PerRun
    delay_bound: PerRun
    drop_rate: PerRun
    fairness: PerRun
    served_local: PerRun
    energy: PerRun
    """In joules, at all devices."""
    delay_drift: PerRun
    warmup_slots: PerRun
    rounds: PerRun
    """Rounds of messages between servers per slot, with the distributed matcher."""
    message_volume: PerRun
    """Numbers sent between servers per slot, with the distributed matcher."""
    device_served: Float[Array, "seeds N"]
    device_power: Float[Array, "seeds N"]
    """Mean watts."""
    type_served: Float[Array, "seeds K"]
    type_drop_rate: Float[Array, "seeds K"]
    type_fairness: Float[Array, "seeds K"]
    type_delay_mean: Float[Array, "seeds K"]
    type_delay_max: Float[Array, "seeds K"]
    asked: dict[str, Array]
    seed: Int[Array, "seeds"]
    fault: Int[Array, "seeds"]
    history: History | None

    @classmethod
    def of(
        cls, values: dict[str, Array], seed: Array, fault: Array, history: History | None
    ) -> "Result":
        """From measures by name. Those of a run with a fault become NaN."""
        asked = {name: jnp.where(fault > 0, jnp.nan, value) for name, value in values.items()}
        others = {"asked": asked, "seed": seed, "fault": fault, "history": history}
        always = {
            f.name: asked.pop(f.name) for f in dataclasses.fields(cls) if f.name not in others
        }
        for name in asked:
            if name in others or hasattr(cls, name) or not name.isidentifier():
                raise ValueError(f"a measure cannot be called {name!r}; give it another name")
        return cls(**always, **others)  # type: ignore[arg-type]

    def __getattr__(self, name: str) -> Array:
        if name in vars(self).get("asked", ()):
            return self.asked[name]
        if name in _DISTRIBUTION:
            raise AttributeError(f"{name} is measured only with simulate(percentiles=True)")
        raise AttributeError(f"this result has no measure {name!r}")

    def check(self) -> "Result":
        """Raise if a run failed. `simulate` does so itself, except under `jit` or `vmap`, where
        the measures of a failed run are NaN and this tells why."""
        faults = Fault(int(np.bitwise_or.reduce(np.asarray(self.fault), axis=None)))
        for fault, remedy in _REMEDIES.items():
            if fault in faults:
                raise (RuntimeError if fault is Fault.MATCHER else ValueError)(remedy)
        for name, values in self.asked.items():
            if not is_traced(values) and np.isnan(values).any():
                raise ValueError(f"measure {name} is NaN; guard a 0 / 0 with jnp.where")
        return self

    def of_first(self, devices: int, types: int) -> "Result":
        """With the built-in measures of only so many devices and task types."""

        def first(values: dict[str, Array]) -> dict[str, Array]:
            sizes = {"device_": devices, "type_": types}
            return {
                name: value[:, :size]
                for name, value in values.items()
                for scope, size in sizes.items()
                if name.startswith(scope)
            }

        return self.replace(**first(vars(self)), asked=self.asked | first(self.asked))

    def own_measures(self) -> list[str]:
        """The names of the user's own measures."""
        return sorted(set(self.asked) - set(_DISTRIBUTION))

    def columns(self, names: list[str]) -> dict[str, np.ndarray]:
        """Some measures as columns. An array gives one for each entry, as in `type_served_0`."""
        return {
            "_".join(map(str, (name, *index))): np.asarray(values)[:, *index]
            for name in names
            for values in [getattr(self, name)]
            for index in np.ndindex(values.shape[1:])
        }

    def to_frame(self) -> "pd.DataFrame":
        """A row for each seed, with the measures in all, by task type, and of your own."""
        import pandas as pd

        if np.ndim(self.seed) != 1:
            raise ValueError("to_frame needs one row of seeds; index the axes that vmap has added")
        fields = [field.name for field in dataclasses.fields(self)]
        names = [*fields[: fields.index("asked")], *(n for n in _DISTRIBUTION if n in self.asked)]
        names = [
            name for name in names if name not in HISTOGRAMS and not name.startswith("device_")
        ]
        columns = self.columns(
            sorted(names, key=lambda n: n.startswith("type_")) + self.own_measures()
        )
        return pd.DataFrame(columns, pd.Index(np.asarray(self.seed, int), name="seed"), dtype=float)
