"""Continuing a sweep of format 1.

It has one hash for the whole sweep, and its chunks hold stretches of runs by their place in the
grid, with only the first measures. So they serve exactly the same sweep, and no other.
"""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from todg_jax.config.keys import PLACEMENT, Config
from todg_jax.fluid.policies.deadline import Deadline
from todg_jax.fluid.policies.greedy import Greedy
from todg_jax.sweeps.chunks import Chunk, Piece, read_arrays
from todg_jax.sweeps.columns import first_measures
from todg_jax.sweeps.grid import Grid

_FIELDS = (
    *("arrivals", "capacity", "service", "send_limit", "uptime", "layout", "utility"),
    *(
        "arrival_scale",
        "capacity_scale",
        "service_scale",
        "local",
        "transmit_power",
        "power_budget",
    ),
)
"""The fields of a scenario, in the order in which that format hashed their numbers."""
_REVISED = Deadline, Greedy
"""The policies whose rules have been corrected since that format."""


def fingerprint(config: Config, grid: Grid) -> str | None:
    """None with a user's own code, because format 1 did not record all that it reads."""
    if grid.own_code:
        return None
    keys = {key: value for key, value in config.items() if key not in (*PLACEMENT, "measures")}
    parts = [keys, list(config["axes"]), jax.enable_x64.value]
    digest = hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode())
    fields = [[getattr(each, name) for name in _FIELDS] for each in grid.scenarios.values()]
    for leaf in jax.tree.leaves(fields):
        digest.update(np.asarray(leaf, np.float32).tobytes())
    return digest.hexdigest()


def chunks(folder: Path, stamp: str, grid: Grid, finished: bool) -> Iterator[Chunk]:
    """The sound chunks that carry this stamp. Unless the sweep was `finished`, the runs of revised
    policies are left out, so that none of its points mixes two sets of rules."""
    names, size = first_measures([point.job for point in grid.points]), len(grid.seeds)
    for path in sorted(folder.glob(f"chunks/{'[0-9]' * 8}-{'[0-9]' * 8}.npz")):
        start, stop = map(int, path.stem.split("-"))
        arrays = read_arrays(path)
        if str(arrays.get("stamp")) == f"{stamp} {range(start, stop)}":
            points, seeds = np.divmod(np.arange(start, stop), size)
            rows, delays = arrays["rows"][:, : len(names)], np.zeros((0, 0))
            pieces = [
                Piece(grid.points[point].key, grid.seeds[seeds[own]], names, rows[own], delays)
                for point in np.unique(points)
                if finished or not isinstance(grid.points[point].job.inputs.policy, _REVISED)
                for own in [points == point]
            ]
            yield Chunk(pieces, "unknown")
