"""What a simulation of whole tasks returns."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from todg_jax._text import fields_text
from todg_jax._types import PerRun
from todg_jax.core.distribution import DISTRIBUTION
from todg_jax.core.result import BaseResult, Fault
from todg_jax.tasks.catalogue import CATALOGUE

if TYPE_CHECKING:
    import pandas as pd


class History(NamedTuple):
    """The task that entered at each device in each slot. Axes are (seeds, slots, N)."""

    arrived: Array
    slot: Array
    """The slot from which its clock ran."""
    size: Array
    place: Array
    delay: Array
    """The slots that it took, or its deadline if it was dropped."""
    dropped: Array
    energy: Array
    """The joules that its device spent on it."""

    def __repr__(self) -> str:
        return fields_text(self)


class Result(BaseResult):
    """Measures of the tasks that arrived after warm-up, with seeds on the first axis.

    Delays are in slots and energy in joules; docs/reference/measures.md defines each measure.
    """

    catalogue = CATALOGUE
    remedies = {  # noqa: RUF012
        **BaseResult.remedies,
        Fault.NAN: (
            "a parameter is negative or NaN, the chance of a task is over 1, the policy's weight "
            "is NaN or infinite, or a process of your own left the range from 0 to its maximum"
        ),
        Fault.CHOICE: (
            "the policy chose a place that the scenario does not have, or an unknown way to hand "
            "over; places are 0 for the device, 1 to M for the servers, and M + 1 for a cloud"
        ),
        Fault.WINDOW: (
            "a device had more tasks at once than its table holds; pass a larger window, in which "
            "each of a device's tasks takes 128"
        ),
    }
    why_idle = "The measures dropped_processor, dropped_uplink and so on say where tasks were lost"

    success_rate: PerRun
    drop_rate: PerRun
    arrived: PerRun
    finished: PerRun
    dropped_processor: PerRun
    dropped_uplink: PerRun
    dropped_backhaul: PerRun
    dropped_server: PerRun
    dropped_cloud: PerRun
    dropped_downlink: PerRun
    dropped_handover: PerRun
    delay_mean: PerRun
    delay_max: PerRun
    energy: PerRun
    server_energy: PerRun
    local_share: PerRun
    edge_share: PerRun
    cloud_share: PerRun
    fairness: PerRun
    unused_share: PerRun
    handovers: PerRun
    migrations: PerRun
    warmup_slots: PerRun
    device_arrived: Float[Array, "seeds N"]
    device_success_rate: Float[Array, "seeds N"]
    device_energy: Float[Array, "seeds N"]
    type_finished: Float[Array, "seeds K"]
    type_success_rate: Float[Array, "seeds K"]
    type_delay_mean: Float[Array, "seeds K"]

    @classmethod
    def on_request(cls) -> tuple[str, ...]:
        return DISTRIBUTION

    def idle_runs(self) -> int:
        # The model has a warning of its own for a call in which no task arrived.
        if not np.any(self.arrived):
            return 0
        return super().idle_runs()

    def to_tasks(self) -> "pd.DataFrame":
        """Return a row for each task of a recorded run, those of the warm-up included."""
        import pandas as pd

        if self.history is None:
            raise ValueError("to_tasks needs a recorded run; pass record=True to simulate")
        if np.ndim(self.seed) != 1:
            raise ValueError("to_tasks needs one row of seeds; index the axes that vmap has added")
        history = jax.tree.map(np.asarray, self.history)
        run, _, device = np.nonzero(history.arrived)
        columns = {name: values[history.arrived] for name, values in history._asdict().items()}
        table = pd.DataFrame(columns | {"seed": np.asarray(self.seed, int)[run], "device": device})
        names = ["seed", "slot", "device", "size", "place", "delay", "dropped", "energy"]
        return table[names].sort_values(names[:3], kind="stable", ignore_index=True)
