"""What is known of each measure that a model reports: its label, its unit and its good direction.

Tables, plots, slopes and training read the catalogue, and so need no measure's name in their code.
"""

import re
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Literal, NamedTuple

_PART_OF_AN_ARRAY = re.compile(r"(?:type_|device_)?(?P<whole>\w+?)(?:_\d+)*")
"""A measure by type or device, or one of its columns, as `type_served` and `type_served_0` are."""


class Quantity(NamedTuple):
    """The description of one measure."""

    label: str
    unit: str = ""
    better: Literal["higher", "lower"] | None = None
    """None if neither more nor less of it is an aim."""
    total: bool = False
    """Whether it is a sum over the measured slots, and so grows with their number."""
    needs: str | None = None
    """A measure that must be above 0 for this one to have a value, as a delay needs served data."""
    symbol: str = ""
    """What stands for it in a legend, if not its name."""

    @property
    def caption(self) -> str:
        """The label with the symbol and the unit, as it stands along an axis."""
        text = self.label
        if self.symbol:
            text += f", {self.symbol}"
        if self.unit:
            text += f" ({self.unit})"
        return text


class Catalogue(NamedTuple):
    """The built-in measures of a model, by name."""

    quantities: Mapping[str, Quantity]
    score: str
    """The measure by which policies are ranked, unless the user names another."""
    work: str
    """The measure of how much was served. Without any, a run has no delays."""

    # The rest says what a sweep shows beside the score. A name that it lacks is passed over.
    compared: Sequence[str] = ()
    """The measures of paired differences. By default, all that are better in some direction."""
    curves: Sequence[str] = ()
    """The measures that are plotted against each swept key."""
    costs: Sequence[str] = ()
    """The measures against which policies trade the score. A frontier's default is the last."""
    profile: Sequence[str] = ()
    """The measures that are plotted for each policy, side by side."""
    series: Sequence[str] = ()
    """The queues that can be drawn over time."""
    policies: Mapping[str, str] = MappingProxyType({})
    """The packaged policies in words."""

    @property
    def paired(self) -> list[str]:
        """The score, and the other measures by which points are compared by default."""
        aims = [name for name, quantity in self.quantities.items() if quantity.better]
        return list(dict.fromkeys([self.score, *(self.compared or aims)]))

    def as_json(self) -> dict[str, Any]:
        """Return the catalogue as plain data, in which form a sweep stores it."""
        quantities = {name: quantity._asdict() for name, quantity in self.quantities.items()}
        return self._asdict() | {"quantities": quantities, "policies": dict(self.policies)}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Catalogue":
        """Undo `as_json`."""
        quantities = {name: Quantity(**fields) for name, fields in stored["quantities"].items()}
        return cls(**stored)._replace(quantities=quantities)

    def is_total(self, name: str) -> bool:
        """Tell whether a column grows with the number of measured slots."""
        quantity = self.find(name)
        return quantity is not None and quantity.total

    def needed_for(self, name: str) -> str | None:
        """Name the column that must be above 0 for another to have a value, for the same type."""
        quantity = self.find(name)
        if quantity is None or quantity.needs is None:
            return None
        part = _PART_OF_AN_ARRAY.fullmatch(name)
        if name in self.quantities or part is None:
            return quantity.needs
        return name.replace(part["whole"], quantity.needs)

    def find(self, name: str) -> Quantity | None:
        """Describe a measure, or its part for one type or device. A user's own has no entry."""
        if name in self.quantities:
            return self.quantities[name]
        part = _PART_OF_AN_ARRAY.fullmatch(name)
        if part is None:
            return None
        return self.quantities.get(part["whole"])
