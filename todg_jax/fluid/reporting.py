"""What a sweep reports of the fluid model."""

import functools
from collections.abc import Callable, Sequence

from todg_jax.core.reporting import Reporting
from todg_jax.fluid.bounds.optimum import optimum_in, optimum_shapes
from todg_jax.fluid.scenario import Scenario

QUEUES = ("device_backlog", "server_backlog")


class FluidReporting(Reporting):
    """The fluid model's columns in the tables of a sweep."""

    def optima(self, scenarios: Sequence[Scenario]) -> list[Callable[[], float]]:
        pairs = zip(scenarios, optimum_shapes(scenarios), strict=True)
        return [functools.partial(optimum_in, scenario, shape) for scenario, shape in pairs]
