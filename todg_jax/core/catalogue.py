"""What is known of each measure that a model reports: its label, its unit and its good direction.

Tables, plots, slopes and training read the catalogue, and so need no measure's name in their code.
"""

import re
from collections.abc import Mapping
from typing import Literal, NamedTuple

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


class Catalogue(NamedTuple):
    """The built-in measures of a model, by name."""

    quantities: Mapping[str, Quantity]
    score: str
    """The measure by which policies are ranked, unless the user names another."""
    work: str
    """The measure of how much was served. Without any, a run has no delays."""

    def find(self, name: str) -> Quantity | None:
        """Describe a measure, or its part for one type or device. A user's own has no entry."""
        if name in self.quantities:
            return self.quantities[name]
        part = _PART_OF_AN_ARRAY.fullmatch(name)
        if part is None:
            return None
        return self.quantities.get(part["whole"])
