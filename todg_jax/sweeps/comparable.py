"""A stored sweep's tables with their totals scaled to one span, whichever release wrote them."""

import warnings
from collections.abc import Sequence

import pandas as pd

from todg_jax.config.keys import Config, listed, without
from todg_jax.config.request import from_keywords
from todg_jax.sweeps.columns import Columns, is_built_in
from todg_jax.sweeps.grid import Grid, make_grid
from todg_jax.sweeps.spans import SPAN, Spans, run_columns, totals_among
from todg_jax.sweeps.store import Manifest
from todg_jax.sweeps.summary import means


def stored_grid(config: Config) -> Grid:
    """The points of a stored configuration. This imports the user's code, and reads its data."""
    keys = without(config, "policy")
    # As in a file: these keys do not outrank a policy's own.
    return make_grid(from_keywords("sweep", keys).config | {"policy": listed(config["policy"])})


def _own_totals(config: Config, info: Manifest, names: Sequence[str]) -> list[str]:
    """The user's own totals, as far as they matter for the measures of these names."""
    if "own_totals" in info:
        return info["own_totals"]
    own = [name for name in names if not is_built_in(name)]
    if not own:
        return []
    # An earlier release did not record them, so the measures themselves must be asked.
    try:
        return stored_grid(config).own_totals
    except ValueError as error:
        warnings.warn(
            f"these runs measured different numbers of slots, and {own[0]} is left unscaled, which "
            f"is wrong if it is a total. Only its class can tell, but {error}",
            stacklevel=4,
        )
        return []


def comparable_runs(
    runs: pd.DataFrame, summary: pd.DataFrame, config: Config, info: Manifest, names: Sequence[str]
) -> Columns:
    """Each measure as (points, seeds), such that those in `names` can be compared."""
    columns = run_columns(runs, len(summary))
    spans = Spans.stored(config, summary, columns)
    if not spans.differ:
        return columns
    measures = [name for name in names if name in columns]
    return spans.scaled(columns, _own_totals(config, info, measures))


def comparable_summary(
    runs: pd.DataFrame, summary: pd.DataFrame, config: Config, info: Manifest, names: Sequence[str]
) -> tuple[pd.DataFrame, list[str]]:
    """The summary in which the columns in `names` can be compared, and those that were scaled."""
    columns = run_columns(runs, len(summary))
    spans = Spans.stored(config, summary, columns)
    if not spans.differ:
        return summary, []
    own = _own_totals(config, info, [name for name in columns if name in names])
    if SPAN not in summary:
        # An earlier release took the means of totals as they were.
        totals = {name: columns[name] for name in totals_among(columns, own)}
        summary = summary.assign(**means(spans.scaled(totals, own)), **{SPAN: spans.common})
    return summary, totals_among(map(str, names), own)
