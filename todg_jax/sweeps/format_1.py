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
from todg_jax.sweeps.chunks import NO_DELAYS, Chunk, Piece, read_arrays
from todg_jax.sweeps.grid import Grid
from todg_jax.sweeps.store import Manifest

_CHUNK_FILES = f"chunks/{'[0-9]' * 8}-{'[0-9]' * 8}.npz"


def fingerprint(config: Config, grid: Grid) -> str | None:
    """Hash a sweep as format 1 did. That did not record all that a user's own code reads."""
    first_format = grid.model.reporting.first_format
    if first_format is None or grid.own_code:
        return None
    keys = {key: value for key, value in config.items() if key not in (*PLACEMENT, "measures")}
    parts = [keys, list(config["axes"]), jax.enable_x64.value]
    digest = hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode())
    for scenario in grid.scenarios.values():
        for leaf in jax.tree.leaves([getattr(scenario, name) for name in first_format.fields]):
            digest.update(np.asarray(leaf, np.float32).tobytes())
    return digest.hexdigest()


def chunks(folder: Path, manifest: Manifest, grid: Grid) -> Iterator[Chunk]:
    """Yield the sound chunks of format 1 that a manifest goes on from, if any."""
    first_format = grid.model.reporting.first_format
    if first_format is None or "format_1_stamp" not in manifest:
        return
    names = first_format.measures([point.job for point in grid.points])
    for path in sorted(folder.glob(_CHUNK_FILES)):
        start, stop = map(int, path.stem.split("-"))
        arrays = read_arrays(path)
        if str(arrays.get("stamp")) != f"{manifest['format_1_stamp']} {range(start, stop)}":
            continue
        points, seeds = np.divmod(np.arange(start, stop), len(grid.seeds))
        pieces = []
        for index in np.unique(points):
            point = grid.points[index]
            # An unfinished point of a revised policy would mix two sets of rules.
            revised = isinstance(point.job.inputs.policy, first_format.revised)
            if manifest["format_1_finished"] or not revised:
                here = points == index
                rows = arrays["rows"][here, : len(names)]
                pieces.append(Piece(point.key, grid.seeds[seeds[here]], names, rows, NO_DELAYS))
        yield Chunk(pieces, "unknown")
