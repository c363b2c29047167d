"""The one look of all plots. matplotlib is imported only when something is drawn."""

import contextlib
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The widths of a journal's column and page, in inches.
COLUMN = 3.5
PAGE = 7.16
# A panel is about a golden rectangle, but high enough for its labels and never half a page.
_ASPECT = 0.62
_PANEL_INCHES = (1.9, 3.2)

_STYLE: Any = {
    "axes.grid": True,
    "axes.linewidth": 0.6,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 8,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "figure.titlesize": 8,
    "font.size": 8,
    "grid.alpha": 0.3,
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 3,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
    "savefig.dpi": 300,
    "text.parse_math": False,  # users' names stay text
}


@contextlib.contextmanager
def new_figure(
    panels: int, columns: int = 3, width: float = PAGE, margin: float = 0.0
) -> Iterator[tuple["Figure", list["Axes"]]]:
    """Offer a figure and its panels, apart from pyplot's state. `margin` adds to its height."""
    import matplotlib
    from matplotlib.figure import Figure

    columns = min(panels, columns)
    rows = math.ceil(panels / columns)
    height = rows * float(np.clip(_ASPECT * width / columns, *_PANEL_INCHES)) + margin
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure, [figure.add_subplot(rows, columns, i + 1) for i in range(panels)]
