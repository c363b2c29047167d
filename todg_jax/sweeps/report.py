"""What a sweep prints."""

import sys
import textwrap
from collections.abc import Sequence

import pandas as pd

from todg_jax.core.catalogue import Catalogue
from todg_jax.core.model import Model
from todg_jax.core.reporting import Printed
from todg_jax.plots.selection import key_columns, show
from todg_jax.sweeps.notes import numbered_points
from todg_jax.sweeps.spans import SPAN
from todg_jax.sweeps.store import sweep_catalogue

_PRINTED_ROWS = 60
_LINE_LETTERS = 100


def note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr)


def _cells(table: pd.DataFrame, column: Printed, sign: str = "") -> pd.Series:
    """Write a column's numbers. A missing mean or interval is left blank."""

    def written(name: str, form: str) -> list[str]:
        return ["" if pd.isna(value) else form.format(value) for value in table[name]]

    cells = pd.Series(written(column.name, f"{{:{sign}{column.form}}}"), table.index)
    if column.interval:
        cells += written(f"{column.name}_ci", f" +-{{:{column.form}}}")
    return cells


def _table(
    summary: pd.DataFrame,
    columns: Sequence[Printed],
    paired: pd.DataFrame | None,
    catalogue: Catalogue,
) -> str:
    table = summary[key_columns(summary, catalogue)].astype(object).map(show, na_action="ignore")
    for column in columns:
        table[column.heading or column.name] = _cells(summary, column)
        if paired is not None and column.name == catalogue.score:
            table["paired"] = _cells(paired, column, sign="+")
    return table.to_string(index=False, na_rep="")


def _legend(summary: pd.DataFrame, meanings: dict[str, str]) -> str:
    heading = "Means over seeds, +- half of their 95% interval."
    if "delay_mean" in summary:
        heading += " Delays are in slots."
    width = max(map(len, meanings))
    return "\n".join([heading, *(f"  {name:{width}}  {text}" for name, text in meanings.items())])


def describe(summary: pd.DataFrame, paired: pd.DataFrame | None, model: Model) -> str:
    """Write the summary for a terminal, with the meaning of its columns."""
    catalogue = sweep_catalogue(model)
    parts = []
    meanings = {}
    for offered in model.reporting.printed(catalogue):
        columns = [column for column in offered if column.name in summary]
        parts.append(_table(summary.head(_PRINTED_ROWS), columns, paired, catalogue))
        for column in columns:
            meanings[column.heading or column.name] = column.meaning
            if SPAN in summary and catalogue.is_total(column.name):
                meanings[column.heading or column.name] += f", per {summary[SPAN][0]:,} slots"
    if paired is not None:
        meanings["paired"] = (
            f"{catalogue.score} less that of {summary['policy'].iloc[0]}, seed by seed; "
            "paired.csv names the setting"
        )
    parts.append(_legend(summary, meanings))
    if len(summary) > _PRINTED_ROWS:
        parts.append(f"These are the first {_PRINTED_ROWS} of {len(summary):,} points.")
    cautions = list(model.reporting.cautions(summary))
    if "delay_mean" in summary and "idle_runs" in summary and summary["idle_runs"].any():
        cautions.insert(
            0,
            f"Idle: at {numbered_points(summary['idle_runs'])} some runs {catalogue.work} nothing. "
            "They have no delay, so the delays are those of the other runs.",
        )
    return "\n\n".join(parts + [textwrap.fill(text, _LINE_LETTERS) for text in cautions])
