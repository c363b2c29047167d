"""The measures of the model of whole tasks."""

from todg_jax.core.catalogue import Catalogue, Quantity
from todg_jax.tasks.service import DROP_PLACES


def _delay(label: str) -> Quantity:
    return Quantity(label, "slots", "lower", needs="finished")


CATALOGUE = Catalogue(
    score="success_rate",
    work="finished",
    quantities={
        "success_rate": Quantity("Share finished in time", better="higher"),
        "device_success_rate": Quantity("Share finished in time", needs="device_arrived"),
        "drop_rate": Quantity("Share dropped", better="lower"),
        "arrived": Quantity("Arrived", "tasks", total=True),
        "finished": Quantity("Finished in time", "tasks", "higher", total=True),
        **{
            f"dropped_{place}": Quantity(
                f"{place.capitalize()} drops", "tasks", "lower", total=True
            )
            for place in DROP_PLACES
        },
        "delay_mean": _delay("Mean delay"),
        "delay_max": _delay("Largest delay"),
        "delay_p50": _delay("Median delay"),
        "delay_p95": _delay("95th-percentile delay"),
        "delay_p99": _delay("99th-percentile delay"),
        "delay_histogram": Quantity("Finished with each delay", "tasks", total=True),
        "energy": Quantity("Energy of devices", "J", "lower", total=True),
        "server_energy": Quantity("Energy of servers", "J", "lower", total=True),
        "local_share": Quantity("Share placed on devices"),
        "edge_share": Quantity("Share placed on servers"),
        "cloud_share": Quantity("Share placed in the cloud"),
        "fairness": Quantity("Jain's fairness index", better="higher"),
        "unused_share": Quantity("Share of service unused", better="lower"),
        "handovers": Quantity("Handovers", total=True),
        "migrations": Quantity("Migrations", "tasks", total=True),
        "warmup_slots": Quantity("Warm-up", "slots"),
    },
)
