"""A table for a paper, from a stored sweep."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from todg_jax.config.keys import listed
from todg_jax.core.catalogue import Catalogue
from todg_jax.plots import labels
from todg_jax.plots.markup import Column, Latex, Markdown, Markup
from todg_jax.plots.numbers import last_place, mean_and_width
from todg_jax.plots.selection import chosen_rows, column_named, is_numeric, key_columns, show
from todg_jax.sweeps.reopening import comparable
from todg_jax.sweeps.spans import SPAN
from todg_jax.sweeps.store import MANIFEST, Tables, stored_catalogue, write_text
from todg_jax.sweeps.tables import write_frame

_MARKUPS = {".tex": Latex(), ".md": Markdown()}
_SUFFIXES = (*_MARKUPS, ".csv")
_USUAL = ("on_time", "delay_mean", "delay_p99", "energy")
"""The columns that follow the score by default, as far as a sweep has them."""
Headings = dict[str, str | None]
"""Some columns, each with the user's own heading if it has one."""


def _check_path(path: Path, folder: Path, stored: Tables) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"{path} must end in one of {', '.join(_SUFFIXES)}")
    if path.name in (MANIFEST, *stored.info["files"]) and path.parent.resolve() == folder.resolve():
        raise ValueError(f"{path} is one of the sweep's own files; choose another name")


def _asked(columns: object) -> Headings:
    """Return the columns that the user has named."""
    if columns is None:
        return {}
    if isinstance(columns, Mapping):
        asked: Headings = {str(name): str(heading) for name, heading in columns.items()}
    else:
        asked = dict.fromkeys(map(str, listed(columns)))
    if not asked:
        raise ValueError("columns is empty; name some, or leave it out for the usual ones")
    return asked


def _usual(catalogue: Catalogue) -> list[str]:
    # A model that does not compare points by their drops has a score that already counts them.
    if "drop_rate" in catalogue.paired:
        return [catalogue.score, "drop_rate", *_USUAL]
    return [catalogue.score, *_USUAL]


def _headings(asked: Headings, rows: pd.DataFrame, catalogue: Catalogue) -> Headings:
    """Add to the user's columns the keys that tell the rows apart, and any missing measures."""
    keys = key_columns(rows, catalogue)
    for name in asked:
        column_named("column", name, rows.columns)
    needed = [key for key in keys if key == "policy" or rows[key].nunique() > 1]
    headings = {key: None for key in needed if key not in asked} | asked
    if set(asked) <= set(keys):
        usual = [name for name in _usual(catalogue) if name in rows]
        headings |= dict.fromkeys(name for name in usual if rows[name].notna().any())
    return headings


def _write_csv(path: Path, rows: pd.DataFrame, headings: Headings, catalogue: Catalogue) -> None:
    """Write all digits, with each interval in a column of its own."""
    names = {}
    for name, heading in headings.items():
        names[name] = heading or name
        if f"{name}_ci" in rows and f"{name}_ci" not in headings:
            names[f"{name}_ci"] = f"{names[name]}_ci"
    if SPAN in rows and any(map(catalogue.is_total, headings)):
        names.setdefault(SPAN, SPAN)
    if len(set(names.values())) < len(names):
        raise ValueError("two columns of a .csv cannot have the same heading; rename one")
    write_frame(path, rows[list(names)].rename(columns=names))


def _key_cells(values: pd.Series, catalogue: Catalogue, markup: Markup) -> list[str]:
    # Six digits are enough, unless two values would then look the same.
    is_brief = values.map(show, na_action="ignore").nunique() == values.nunique()
    cells = []
    for value in values:
        if pd.isna(value):
            cells.append(markup.missing)
        elif is_numeric(values):
            cells.append(markup.numbers([show(value) if is_brief else str(value)]))
        elif values.name == "policy":
            cells.append(markup.text(labels.level("policy", value, catalogue)))
        else:
            cells.append(markup.text(show(value)))
    return cells


def _measure_cells(rows: pd.DataFrame, name: str, markup: Markup) -> list[str]:
    means = rows[name].to_numpy(float)
    widths = np.asarray(rows.get(f"{name}_ci", np.full(len(rows), np.nan)), float)
    place = last_place(means, widths)
    cells = []
    for mean, width in zip(means.tolist(), widths.tolist(), strict=True):
        if math.isnan(mean):
            cells.append(markup.missing)
        elif math.isinf(mean):
            cells.append(markup.numbers([str(mean)]))
        else:
            cells.append(markup.numbers(mean_and_width(mean, width, place)))
    return cells


def _column(
    rows: pd.DataFrame, name: str, heading: str | None, catalogue: Catalogue, markup: Markup
) -> Column:
    words, unit = labels.heading(name, catalogue)
    if heading is not None:
        # The user's heading is all that stands there, so it can hold the unit in any form.
        words = heading
        unit = ""
    if SPAN in rows and catalogue.is_total(name):
        unit = f"{unit} per {rows[SPAN].iloc[0]:,} slots".strip()
    if name in key_columns(rows, catalogue):
        cells = _key_cells(rows[name], catalogue, markup)
    else:
        cells = _measure_cells(rows, name, markup)
    return Column(words, unit, cells, is_numeric(rows[name]))


def write_table(stored: Tables, folder: Path, path: Path, columns: object, where: object) -> str:
    """Write the table that the arguments of `Results.table` ask for, and return its text."""
    _check_path(path, folder, stored)
    asked = _asked(columns)
    _, summary, catalogue = comparable(stored, [*asked, *_usual(stored_catalogue(stored.info))])
    rows = chosen_rows(summary, where, stored.info["axes"], catalogue)
    headings = _headings(asked, rows, catalogue)
    path.parent.mkdir(parents=True, exist_ok=True)
    markup = _MARKUPS.get(path.suffix.lower())
    if markup is None:
        _write_csv(path, rows, headings, catalogue)
    else:
        written = [_column(rows, *pair, catalogue, markup) for pair in headings.items()]
        write_text(path, markup.table(written))
    return path.read_text(encoding="utf-8")
