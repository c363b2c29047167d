"""Keys, measures and policies in words, with their units."""

import re

import pandas as pd

from todg_jax.core.catalogue import Catalogue, Quantity
from todg_jax.plots.selection import show

_SHARED = {
    "delay": Quantity("Delay", "slots"),
    "delay_worst": Quantity("Worst observed delay", "slots"),
    "type": Quantity("Task type"),
    "policy": Quantity("Policy"),
    "scenario": Quantity("Scenario"),
    "slot": Quantity("Time", "slots"),
    "slots": Quantity("Length of a run", "slots"),
    "warmup": Quantity("Warm-up", "slots"),
    "scenario.servers": Quantity("Servers, M"),
    "scenario.devices": Quantity("Devices, N"),
    "scenario.channels": Quantity("Channels, L"),
    "scenario.types": Quantity("Task types, K"),
    "scenario.slot": Quantity("Length of a slot", "s"),
    "scenario.deadline": Quantity("Deadline", "s"),
    "scenario.arrival_scale": Quantity("Scale of arrivals"),
    "scenario.capacity_scale": Quantity("Scale of channel capacity"),
    "scenario.service_scale": Quantity("Scale of service rate"),
    "scenario.power_budget": Quantity("Power budget", "W"),
    "scenario.transmit_power": Quantity("Transmit power", "W"),
    "scenario.local.frequency": Quantity("Greatest frequency", "MHz"),
}
"""The keys and columns that mean the same in every model."""
_SELF_EVIDENT = ("scenario", "matcher", "which")
"""The keys whose values are names that need no "key = " before them."""


def _bare(key: str) -> str:
    return re.sub(r"^(scenario|policy)\.", "", key)


def _quantity(name: str, catalogue: Catalogue) -> Quantity:
    """Describe a column. A key such as `policy.KEY` falls back on `KEY`, and then on its name."""
    for known in name, _bare(name):
        quantity = catalogue.quantities.get(known) or _SHARED.get(known)
        if quantity:
            return quantity
    return Quantity(_bare(name))


def short(key: str, catalogue: Catalogue) -> str:
    """Return a key's symbol, or else its name."""
    return _quantity(key, catalogue).symbol or _bare(key)


def axis(name: str, catalogue: Catalogue) -> str:
    """Return a column's name along an axis."""
    typed = re.fullmatch(r"type_(?P<measure>\w+?)(?:_(?P<type>\d+))?", name)
    if typed is None or typed["measure"] not in catalogue.quantities:
        return _quantity(name, catalogue).caption
    caption = catalogue.quantities[typed["measure"]].caption
    if typed["type"] is None:
        return caption
    return f"{caption}, type {typed['type']}"


def level(key: str, value: object, catalogue: Catalogue) -> str:
    """Return one value of a key, for a legend or a title."""
    if pd.isna(value):
        return f"no {short(key, catalogue)}"
    if key == "policy":
        return catalogue.policies.get(str(value), str(value))
    if key in _SELF_EVIDENT:
        return str(value)
    text = f"{short(key, catalogue)} = {show(value)}"
    quantity = _quantity(key, catalogue)
    if quantity.unit and not quantity.symbol and not isinstance(value, str):
        return f"{text} {quantity.unit}"
    return text
