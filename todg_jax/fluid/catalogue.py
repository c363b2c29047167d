"""The measures of the fluid model."""

from todg_jax.core.catalogue import Catalogue, Quantity


def _amount(label: str, better: str | None) -> Quantity:
    return Quantity(label, "Mbit", better, total=True)  # type: ignore[arg-type]


def _delay(label: str) -> Quantity:
    return Quantity(label, "slots", "lower", needs="served")


CATALOGUE = Catalogue(
    score="utility",
    work="served",
    quantities={
        "utility": Quantity("Utility", better="higher"),
        "paper_utility": Quantity("Utility of problem (TP)", better="higher"),
        "arrived": _amount("Arrived", None),
        "served": _amount("Served", "higher"),
        "dropped_device": _amount("Dropped at devices", "lower"),
        "dropped_server": _amount("Dropped at servers", "lower"),
        "backlog": Quantity("Final backlog", "Mbit", "lower"),
        "delay_mean": _delay("Mean delay"),
        "delay_max": _delay("Largest delay"),
        "delay_p50": _delay("Median delay"),
        "delay_p95": _delay("95th-percentile delay"),
        "delay_p99": _delay("99th-percentile delay"),
        "delay_bound": Quantity("Guaranteed delay", "slots", "lower"),
        "delay_histogram": _amount("Served with each delay", None),
        "drop_rate": Quantity("Share dropped", better="lower"),
        "on_time": Quantity("Share served in time", better="higher"),
        "fairness": Quantity("Jain's fairness index", better="higher"),
        "served_local": _amount("Computed locally", "higher"),
        "energy": Quantity("Energy", "J", "lower", total=True),
        "device_power": Quantity("Mean power", "W", "lower"),
        "delay_drift": Quantity("Relative drift of the mean delay", needs="served"),
        "warmup_slots": Quantity("Warm-up", "slots"),
        "rounds": Quantity("Rounds of messages per slot", better="lower"),
        "message_volume": Quantity("Numbers sent per slot", better="lower"),
    },
)
