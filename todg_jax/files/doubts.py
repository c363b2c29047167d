"""Checks on tables whose columns have a second reading. None of them changes the result."""

import re
from collections.abc import Sequence

import numpy as np

from todg_jax.files.columns import Column, Floats, are_whole
from todg_jax.files.names import names_time, where
from todg_jax.files.slots import evenness, usual_step
from todg_jax.files.sources import Source
from todg_jax.files.text import doubt
from todg_jax.files.times import EARLIEST_UNIX

# A check looks at no more of a table than this, so that it costs little beside the reading.
MOST_ROWS = 20_000
MOST_COLUMNS = 20
# Fewer values than this can be in order by chance.
_BY_CHANCE = 8
# Totals come at regular times, and requests do not. This share of even steps tells them apart.
_PERIODIC = 0.6
# Units of data and of rates, such as 'Mbits/sec' and 'kB'. A 'b' alone could be any label.
_DATA_UNIT = re.compile(r"(?i)[kmgt]?i?(bits?|bytes?|bps|b/s|(?<=\w)b)(/s|/sec)?")


def time_as_data(columns: Sequence[Column], samples: Floats, has_clock: bool) -> None:
    """Warn if one of the columns that were taken for data by default may be a clock."""
    suspects = [column.name for column in columns if names_time(column.name)]
    if not has_clock:
        suspects += [columns[at].name for at in _rising_like_clocks(columns, samples)]
    if not suspects:
        return
    name = suspects[0]
    remedy = "list the columns of data in value"
    if not has_clock:
        # A column without a name is called by its position, which takes no quotation marks.
        key = name if name.isdigit() else repr(name)
        remedy = f"give time={key}, or {remedy}"
    doubt(f"column {name} is read as data, but may hold times or row numbers", remedy)


def _rising_like_clocks(columns: Sequence[Column], samples: Floats) -> list[int]:
    """Find the columns whose values alone suggest times or the numbers of rows."""
    rising = np.asarray((samples[1:] >= samples[:-1]).all(axis=0))
    suspects = []
    # A first column that rises, where some other does not, is the usual place for times.
    if rising[0] and not rising.all():
        first = samples[:, 0]
        distinct = len(np.unique(first))
        even = first[0] == 0 and np.allclose(np.diff(first), first[1])
        if distinct > 2 and (even or first[0] > EARLIEST_UNIX or distinct >= _BY_CHANCE):
            suspects.append(0)
    # Any other column is suspect only if it has no name and counts 0, 1, 2 and so on.
    if len(samples) > 2 and len(columns) > 1:
        unnamed = [at for at, column in enumerate(columns) if rising[at] and column.name.isdigit()]
        suspects += [at for at in unnamed if (samples[:, at] == np.arange(len(samples))).all()]
    return suspects


def packets_as_data(column: Column, values: Floats) -> None:
    """Warn if a text of one bare column may be a packet trace."""
    steps = np.diff(values)
    if not column.lines or not (steps >= 0).all() or np.count_nonzero(steps) < 2:
        return
    # A few packets show by sharing a millisecond, or by starting near 0.
    likely = len(values) >= _BY_CHANCE or not steps.all() or values[0] < values[-1] / 10
    if likely and are_whole(values):
        cause = "whole numbers that never fall look like a Mahimahi file, but are read as values"
        doubt(cause, "give format='mahimahi' or 'table'")


def coarse_amounts(times: Floats, slot: float, counted: bool) -> None:
    """Warn if these sorted times may be those of totals over periods longer than a slot."""
    steps = np.diff(times)
    gaps = steps[steps > 0]
    step = usual_step(times)
    # One gap is always even, so it counts only if it is ten slots long.
    periodic = evenness(gaps) >= _PERIODIC and (len(gaps) > 1 or step >= 10 * slot)
    # Counted rows come from a coarse clock only if most of them share their time.
    bunched = not counted or len(steps) >= 2 * len(gaps)
    # The tenth leaves room for jitter in samples that are meant to be a slot apart.
    if step > 1.1 * slot and periodic and bunched:
        cause = f"amounts {step:g} s apart each fall in one slot of {slot:g} s"
        doubt(cause, "give spread=True to share them over their period, or spread=False")


def refuse_mixed_units(source: Source, values: Sequence[int]) -> None:
    """Refuse numbers whose unit, in the next column or in one named 'unit', changes."""
    named = where(lambda name: name.lower() in ("unit", "units"), source.names)
    beside = [at + 1 for at in values if at + 1 < len(source.names)]
    for at in sorted({*named, *beside} - set(values))[:MOST_COLUMNS]:
        unit = source.columns([at], rows=1)[0].text(0)
        if _DATA_UNIT.fullmatch(unit):
            (units,) = source.columns([at])
            remedy = "write all in one unit (iperf3 does with --json)"
            differs = [cell != units.cells[0] for cell in units.cells]
            units.refuse(differs, f"differs from the first row's unit, {unit!r}; {remedy}")
