"""When a power budget counts as broken."""

from typing import NamedTuple

import numpy as np

from todg_jax._types import Numbers

MOST_BUDGET_USE = 1.05
"""A device that draws up to this share of its budget still keeps it, since a short run strays."""


class Overdraft(NamedTuple):
    """The devices that have broken their power budgets."""

    devices: int
    """How many have."""
    worst: str
    """A clause about the one that is over by the most watts."""


def overdraft(watts: np.ndarray, budget: Numbers | None) -> Overdraft | None:
    """Compare each device's watts with its budget. Return None if all keep theirs."""
    if budget is None:
        return None
    budget = np.broadcast_to(budget, watts.shape)
    over = watts > MOST_BUDGET_USE * budget
    if not over.any():
        return None
    worst = np.argmax(np.where(over, watts - budget, 0))
    clause = f"device {worst} draws {watts[worst]:.3g} W against {budget[worst]:.3g} W"
    return Overdraft(int(over.sum()), clause)
