"""Keys, measures and policies in words, with their units."""

import re
from collections.abc import Mapping
from types import MappingProxyType

import pandas as pd

from todg_jax.core.catalogue import Catalogue, Quantity
from todg_jax.plots.selection import show

_SHARED = {
    "delay": Quantity("Delay", "slots"),
    "delay_worst": Quantity("Worst observed delay", "slots"),
    "optimum": Quantity("Optimum"),
    "idle_runs": Quantity("Idle runs"),
    "type": Quantity("Task type"),
    "policy": Quantity("Policy"),
    "scenario": Quantity("Scenario"),
    "slot": Quantity("Time", "slots"),
    "slots": Quantity("Length of a run", "slots"),
    "warmup": Quantity("Warm-up", "slots"),
    "scenario.servers": Quantity("Servers, M"),
    "scenario.devices": Quantity("Devices, N"),
    "scenario.channels": Quantity("Channels, L"),
    "scenario.channels_per_server": Quantity("Channels per server"),
    "scenario.positions.nearest": Quantity("Nearest servers in reach"),
    "scenario.positions.radius": Quantity("Radius", "m"),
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
Own = Mapping[str, str]
"""A user's words for some columns, policies and scenarios."""
NONE: Own = MappingProxyType({})


def _bare(key: str) -> str:
    return re.sub(r"^(scenario|policy)\.", "", key)


def _quantity(name: str, catalogue: Catalogue) -> Quantity:
    """Describe a column. A key such as `policy.KEY` falls back on `KEY`, and then on its name."""
    for known in name, _bare(name):
        quantity = catalogue.quantities.get(known) or _SHARED.get(known)
        if quantity:
            return quantity
    return Quantity(_bare(name))


def short(key: str, catalogue: Catalogue, own: Own = NONE) -> str:
    """Return a key's symbol, or else its name."""
    return own.get(key) or _quantity(key, catalogue).symbol or _bare(key)


def _split_type(name: str, catalogue: Catalogue) -> tuple[str, str]:
    """Return the measure of a column, and the words for its task type if it is of one."""
    typed = re.fullmatch(r"type_(?P<measure>\w+?)(?:_(?P<type>\d+))?", name)
    if typed is None or typed["measure"] not in catalogue.quantities:
        return name, ""
    if typed["type"] is None:
        return typed["measure"], ""
    return typed["measure"], f", type {typed['type']}"


def axis(name: str, catalogue: Catalogue, own: Own = NONE) -> str:
    """Return a column's name along an axis."""
    if name in own:
        return own[name]
    measure, of_type = _split_type(name, catalogue)
    return own.get(measure, _quantity(measure, catalogue).caption) + of_type


def heading(name: str, catalogue: Catalogue) -> tuple[str, str]:
    """Return a column's name in a table, where a symbol saves room, and its unit."""
    measure, of_type = _split_type(name, catalogue)
    quantity = _quantity(measure, catalogue)
    return (quantity.symbol or quantity.label) + of_type, quantity.unit


def level(key: str, value: object, catalogue: Catalogue, own: Own = NONE) -> str:
    """Return one value of a key, for a legend or a title."""
    if pd.isna(value):
        return f"no {short(key, catalogue, own)}"
    if key in ("policy", *_SELF_EVIDENT) and value in own:
        return own[str(value)]
    if key == "policy":
        return catalogue.policies.get(str(value), str(value))
    if key in _SELF_EVIDENT:
        return str(value)
    text = f"{short(key, catalogue, own)} = {show(value)}"
    quantity = _quantity(key, catalogue)
    if quantity.unit and not quantity.symbol and key not in own and not isinstance(value, str):
        return f"{text} {quantity.unit}"
    return text
