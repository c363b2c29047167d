"""What a sweep reports of whole tasks."""

from collections.abc import Sequence

import numpy as np

from todg_jax.core.catalogue import Catalogue, Quantity
from todg_jax.core.job import Job
from todg_jax.core.reporting import Printed, Reporting
from todg_jax.tasks.scenario import TaskScenario
from todg_jax.tasks.service import DROP_PLACES

_DROPS = tuple(f"dropped_{place}" for place in DROP_PLACES)
_COLUMNS = {
    "share": Quantity("Share of finished tasks"),
    "scenario.tasks.rate": Quantity("Tasks per device", "1/s"),
    "scenario.tasks.size": Quantity("Size of a task", "Mbit"),
    "scenario.tasks.cycles_per_bit": Quantity("Cycles per bit"),
    "scenario.capacity": Quantity("Uplink rate", "Mbit/s"),
    "scenario.edge.frequency": Quantity("Frequency of a server", "MHz"),
    "scenario.on_handover": Quantity("On a handover"),
}
"""The keys and columns that sweeps and figures have beside the measures of a result."""
_POLICIES = {
    "local": "Local",
    "random": "Random",
    "offload": "Offload",
    "earliest_finish": "Earliest finish",
    "backpressure": "Backpressure",
    "learned": "Learned",
}
_OUTCOMES = (
    Printed("success_rate", ".2%", "the share of tasks that finished in time", interval=True),
    Printed("drop_rate", ".2%", "the share of tasks that were dropped", heading="dropped"),
    Printed("delay_mean", ".2f", "the mean delay of the tasks that finished", interval=True),
    Printed("delay_p50", ".1f", "the delay within which half of them finished", heading="p50"),
    Printed("delay_p95", ".1f", "the same for 95% of them", heading="p95"),
    Printed("delay_p99", ".1f", "the same for 99% of them", heading="p99"),
    Printed("energy", ".6g", "the joules that all devices spent in a run"),
    Printed("server_energy", ".6g", "the joules that all servers spent in a run"),
    Printed("fairness", ".3f", "Jain's index of the devices' success rates; 1 if all are equal"),
)
_PLACES = (
    Printed("local_share", ".0%", "the share of tasks placed on their device", heading="local"),
    Printed("edge_share", ".0%", "the share placed on a server", heading="edge"),
    Printed("cloud_share", ".0%", "the share placed in the cloud", heading="cloud"),
    Printed(
        "unused_share",
        ".0%",
        "the share of service lost to whole slots; a shorter slot lowers it",
        heading="unused",
    ),
    Printed("handovers", ".1f", "how often in a run a device changed its server"),
    Printed("migrations", ".1f", "how often in a run a task followed its device"),
    Printed("arrived", ".1f", "the tasks of a run"),
    *(
        Printed(f"dropped_{place}", ".1f", f"those dropped at the {place}", heading=f"at_{place}")
        for place in DROP_PLACES
    ),
)


def _features(scenario: TaskScenario) -> dict[str, bool]:
    """Tell, for each measure that needs some feature, whether a scenario has that."""
    return {
        "dropped_backhaul": scenario.backhaul is not None,
        "dropped_downlink": scenario.has_results,
        "server_energy": bool(np.any(scenario.peak_power)),
        **dict.fromkeys(("dropped_cloud", "cloud_share"), scenario.cloud is not None),
        **dict.fromkeys(("dropped_handover", "handovers", "migrations"), scenario.hands_over),
    }


class TaskReporting(Reporting):
    """The columns of a sweep of whole tasks."""

    default_policy = "earliest_finish"

    def described(self, catalogue: Catalogue) -> Catalogue:
        return catalogue._replace(
            quantities={**catalogue.quantities, **_COLUMNS},
            compared=("delay_mean", "delay_p99", "energy", "fairness"),
            curves=("delay_mean", "delay_p99", "energy"),
            costs=("energy", "delay_mean"),
            profile=(
                *("delay_mean", "delay_p99", "energy", "server_energy", "fairness"),
                *("local_share", "edge_share", "cloud_share", "unused_share"),
                *(*_DROPS, "migrations"),
            ),
            policies=_POLICIES,
        )

    def left_out(self, jobs: Sequence[Job]) -> set[str]:
        features = [_features(job.inputs.scenario) for job in jobs]
        absent = {name for name in features[0] if not any(has[name] for has in features)}
        return super().left_out(jobs) | absent

    def printed(self, catalogue: Catalogue) -> Sequence[Sequence[Printed]]:
        return [_OUTCOMES, _PLACES]
