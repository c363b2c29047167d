"""What a simulation of the fluid model returns."""

from jax import Array
from jaxtyping import Float

from todg_jax._types import PerRun
from todg_jax.core.distribution import DISTRIBUTION
from todg_jax.core.result import BaseResult, Fault
from todg_jax.fluid.catalogue import CATALOGUE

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
ON_TIME = ("on_time", "device_on_time")
"""The measures of a scenario that states deadlines."""


class Result(BaseResult):
    """Measures over the slots after warm-up, with seeds on the first axis.

    Amounts are in Mbit and delays in slots; docs/reference/measures.md defines each measure. Those
    that were asked for, by `percentiles` or `measures`, are attributes too.

    >>> import todg_jax as todg
    >>> scenario = todg.scenario("paper", devices=9, channels=4, servers=2)
    >>> result = todg.simulate(scenario, todg.TODG(), slots=50, seeds=2)
    >>> result.utility.shape, result.device_served.shape, len(result.to_frame())
    ((2,), (2, 9), 2)
    """

    catalogue = CATALOGUE
    remedies = {  # noqa: RUF012
        **BaseResult.remedies,
        Fault.PRECISION: (
            "some tasks are too small to follow beside all the data before them; use JAX's x64 "
            "mode, or a shorter run"
        ),
        Fault.WINDOW: "data waited longer than the delay ledger reaches; pass a larger window",
    }
    why_idle = (
        "A device sends only to a server whose weight is above 0, and what it sends is served in a "
        "later slot"
    )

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
    """The joules that all devices spent."""
    delay_drift: PerRun
    warmup_slots: PerRun
    rounds: PerRun
    """The rounds of messages between servers per slot, with the distributed matcher."""
    message_volume: PerRun
    """The numbers sent between servers per slot, with the distributed matcher."""
    device_served: Float[Array, "seeds N"]
    device_power: Float[Array, "seeds N"]
    """Each device's mean watts."""
    type_served: Float[Array, "seeds K"]
    type_drop_rate: Float[Array, "seeds K"]
    type_fairness: Float[Array, "seeds K"]
    type_delay_mean: Float[Array, "seeds K"]
    type_delay_max: Float[Array, "seeds K"]

    @classmethod
    def on_request(cls) -> tuple[str, ...]:
        return (*DISTRIBUTION, "device_delay_max")

    def extra_measures(self) -> list[str]:
        names = super().extra_measures()
        # Without the other, a measure of either name is the user's.
        if self.asked.keys() >= set(ON_TIME):
            names += ON_TIME
        return names

    def __getattr__(self, name: str) -> Array:
        if name in ON_TIME and name not in vars(self).get("asked", ()):
            raise AttributeError(
                f"{name} is measured only if the scenario states a deadline, as "
                "scenario('paper', deadline=10) does"
            )
        return super().__getattr__(name)
