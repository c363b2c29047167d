"""What a sweep prints."""

import sys
import textwrap
from collections.abc import Iterator, Sequence

import pandas as pd

from todg_jax.core.catalogue import Catalogue
from todg_jax.core.reporting import Printed
from todg_jax.plots.selection import key_columns, show
from todg_jax.sweeps.grid import Grid
from todg_jax.sweeps.notes import PRINTED_ROWS, SCENARIO, numbered_points
from todg_jax.sweeps.reopening import comparable
from todg_jax.sweeps.results import Results
from todg_jax.sweeps.spans import SPAN
from todg_jax.sweeps.store import sweep_catalogue

_LINE_LETTERS = 100
_LIST_LETTERS = 30


def note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr)


def _key_cell(value: object) -> str:
    """Write a key's value. Of a long list, such as one by device, only the start is shown."""
    text = show(value)
    if text.startswith("[") and len(text) > _LIST_LETTERS:
        return f"{text[:_LIST_LETTERS].rpartition(' ')[0]} ...]"
    return text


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
    keys = summary[key_columns(summary, catalogue)]
    table = keys.astype(object).map(_key_cell, na_action="ignore")
    table.insert(0, "row", table.index, allow_duplicates=True)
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


def _cautions(summary: pd.DataFrame, grid: Grid) -> Iterator[str]:
    """Yield the remarks under the table. A model also sees each point's scenario and span."""
    work = grid.model.catalogue.work
    if "delay_mean" in summary and "idle_runs" in summary and summary["idle_runs"].any():
        yield (
            f"Idle: at {numbered_points(summary['idle_runs'])} some runs {work} nothing. "
            "They have no delay, so the delays are those of the other runs."
        )
    clock = grid.points[0].job.clock
    context = {
        SCENARIO: [point.job.inputs.scenario for point in grid.points],
        SPAN: summary.get(SPAN, clock.slots - clock.warmup),
    }
    yield from grid.model.reporting.cautions(summary.assign(**context))


def describe(stored: Results, grid: Grid) -> str:
    """Write the summary for a terminal, with the meaning of its columns."""
    model = grid.model
    catalogue = sweep_catalogue(model)
    summary = comparable(stored, ["drop_rate"]).summary
    paired = None
    if len(stored.info["axes"]) > 1:
        paired = stored.compare()
    built_in = set(summary) - set(grid.own_measures)
    parts = []
    meanings = {}
    for offered in model.reporting.printed(catalogue):
        columns = [column for column in offered if column.name in built_in]
        parts.append(_table(summary.head(PRINTED_ROWS), columns, paired, catalogue))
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
    if len(summary) > PRINTED_ROWS:
        parts.append(f"These are the first {PRINTED_ROWS} of {len(summary):,} points.")
    for text in _cautions(summary, grid):
        parts.append(textwrap.fill(text, _LINE_LETTERS, break_on_hyphens=False))
    return "\n\n".join(parts)
