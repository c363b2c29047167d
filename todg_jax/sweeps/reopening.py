"""What comparing and drawing need of a stored sweep, whichever release wrote it."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from todg_jax.config.keys import Config, listed
from todg_jax.config.request import from_keywords
from todg_jax.core.catalogue import Catalogue
from todg_jax.core.reporting import Columns
from todg_jax.sweeps.grid import Grid, make_grid
from todg_jax.sweeps.spans import SPAN, Spans, run_columns
from todg_jax.sweeps.store import Tables, stored_catalogue
from todg_jax.sweeps.summary import means


class Comparable(NamedTuple):
    """A stored sweep with its totals scaled to one span."""

    runs: Columns
    """Each measure as (points, seeds)."""
    summary: pd.DataFrame
    catalogue: Catalogue


def stored_grid(config: Config) -> Grid:
    """Build the points of a stored configuration. This imports the user's code, and reads data."""
    # Keywords outrank a policy's own keys and those of a file do not, so the policies are put back.
    return make_grid(from_keywords("sweep", config).config | {"policy": listed(config["policy"])})


def _with_own_totals(catalogue: Catalogue, config: Config, names: Sequence[str]) -> Catalogue:
    """Add the user's measures to the catalogue of an earlier release, if `names` has any."""
    unknown = [name for name in names if catalogue.find(name) is None]
    if not unknown:
        return catalogue
    try:
        return stored_grid(config).catalogue
    except ValueError as error:
        warnings.warn(
            f"these runs measured different numbers of slots, and {unknown[0]} is left unscaled, "
            f"which is wrong if it is a total. Only its class can tell, but {error}",
            stacklevel=4,
        )
        return catalogue


def _drop_rate(runs: Columns) -> np.ndarray:
    """Return the share of the data that was dropped, of which format 1 has only the amounts."""
    dropped = runs["dropped_device"] + runs["dropped_server"]
    return dropped / np.where(runs["arrived"] > 0, runs["arrived"], 1)


def comparable(stored: Tables, names: Sequence[str]) -> Comparable:
    """Return a sweep's tables in a form in which the columns in `names` can be compared."""
    summary = stored.summary
    catalogue = stored_catalogue(stored.info)
    runs = run_columns(stored.runs, len(summary))
    if "drop_rate" in names and "drop_rate" not in runs and "dropped_device" in runs:
        runs["drop_rate"] = _drop_rate(runs)
        summary = summary.assign(**means({"drop_rate": runs["drop_rate"]}, catalogue))
    spans = Spans.stored(stored.config, summary, runs)
    if not spans.differ:
        return Comparable(runs, summary, catalogue)
    catalogue = _with_own_totals(catalogue, stored.config, [name for name in runs if name in names])
    runs = spans.scaled(runs, catalogue)
    if SPAN not in summary:
        # An earlier release took the means of totals as they were.
        totals = {name: runs[name] for name in runs if catalogue.is_total(name)}
        summary = summary.assign(**means(totals, catalogue), **{SPAN: spans.common})
    return Comparable(runs, summary, catalogue)
