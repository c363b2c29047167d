"""What a figure's file says, and the keys that tell its points apart."""

from collections.abc import Sequence
from typing import NamedTuple

from todg_jax.config.keys import Config
from todg_jax.sweeps.grid import Grid


class Figure(NamedTuple):
    """The checked keys of a figure's file, which docs/reference/figures.md explains."""

    x: str
    y: Sequence[str] = ()
    title: str = ""
    caption: str = ""
    kind: str = "curves"
    sweeps: Sequence[Config] = ()
    lines: Sequence[str] = ()
    panels: Sequence[str] = ()
    log: Sequence[str] = ()
    width: float | None = None
    best: Config = {}  # noqa: RUF012
    quoted: Config = {}  # noqa: RUF012
    quick: Config = {}  # noqa: RUF012
    bounds: Sequence[int] = ()
    packaged: bool = False
    """Only a packaged figure has claims. A user's file may have the same name."""

    @property
    def shown(self) -> list[str]:
        """The figure draws these columns."""
        return [self.x, *self.y, *self.lines, *self.panels]


def varying(grids: Sequence[Grid], policy: str) -> list[str]:
    """List the keys that tell a policy's points apart: swept, or set differently in two sweeps."""
    keys = [key for grid in grids for key in grid.axes.get(policy, ())]
    labels = [[p.labels for p in grid.points if p.labels["policy"] == policy] for grid in grids]
    labels = [of_sweep for of_sweep in labels if of_sweep]
    for key in (key for of_sweep in labels for key in of_sweep[0]):
        values = [{point.get(key) for point in of_sweep} for of_sweep in labels]
        fixed_in_each = all(len(of_sweep) == 1 for of_sweep in values)
        if fixed_in_each and len(set.union(*values)) > 1:
            keys.append(key)
    return list(dict.fromkeys(keys))
