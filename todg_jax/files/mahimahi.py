"""Mahimahi's packet traces: a line is a millisecond at which one packet can be delivered."""

from fractions import Fraction

import numpy as np

from todg_jax.files import limits
from todg_jax.files.columns import Floats
from todg_jax.files.options import Options
from todg_jax.files.rows import Rows
from todg_jax.files.series import one_series, span
from todg_jax.files.sources import Source
from todg_jax.files.text import fault
from todg_jax.files.times import UNITS, read_clock

PACKET_MBIT = 1500 * 8 / 1e6
_LONGEST_CYCLE = 2**20
"""Slots. Past this, the period is stretched by at most a millionth, to end on a slot sooner."""


def is_mahimahi(suffix: str, options: Options) -> bool:
    """Whether a file with this suffix is taken for a packet trace."""
    named = suffix in (".up", ".down") and options.value is None and options.time is None
    return options.format == "mahimahi" or (named and options.format is None)


def read_packets(source: Source, options: Options) -> Rows:
    """A row that counts 1 for each packet."""
    if options.transpose or any(options.keys(name) for name in ("value", "time", "by")):
        cause = "a Mahimahi trace has no columns to choose; leave out value, time, by and transpose"
        raise fault(source.path, cause)
    if source.names != [""]:
        line = getattr(source, "header_line", None) or getattr(source, "start", None)
        raise fault(
            source.path, "a Mahimahi trace has one whole number a line, and no header", line
        )
    (column,) = source.columns([0])
    milliseconds = column.numbers(options.decimal)
    whole = (milliseconds >= 0) & (milliseconds % 1 == 0)
    column.refuse(~whole, "is not a whole number of milliseconds from 0")
    clock = read_clock(column, options.time_format or "ms", options.decimal)
    period = milliseconds.max() * UNITS.get(options.time_format or "ms", 1e-3)
    ones = np.ones((len(milliseconds), 1))
    return Rows(
        source.path, ones, lambda row, _, why: column.fault(row, why), column, clock, None, period
    )


def cycle(rows: Rows, options: Options) -> Floats:
    """Packets per slot, over as many periods as it takes for one to end where a slot does.

    The period is the last timestamp, as in Mahimahi, or else the span from `start` to `stop`.
    """
    assert rows.times and rows.clock
    if not rows.end:
        raise fault(rows.path, "a Mahimahi trace repeats at its last time, which must be above 0")
    order = np.argsort(rows.clock.seconds, kind="stable")
    one = one_series(rows, rows.times, rows.clock, order, options)
    start, stop = span(rows, options, rows.end)
    period = round((min(stop, rows.end) - start) * 1e9)
    # In nanoseconds. A packet at the very end of a period opens the next one.
    times = np.round((np.round(one.times, 9) % round(rows.end, 9) - start) * 1e9)
    inside = (times >= 0) & (times < period)
    order = np.argsort(times[inside], kind="stable")
    times, before = times[inside][order], np.append(0, one.values[inside, 0][order].cumsum())

    ratio = Fraction(period, 10**9) / Fraction(options.slot).limit_denominator(10**9)
    limits.check_cells(rows.path, int(ratio))
    ratio = ratio.limit_denominator(max(1, int(_LONGEST_CYCLE / ratio)))
    slots = ratio.numerator
    whole_laps, part = divmod(ratio.denominator, slots)
    laps, rest = np.divmod(np.arange(slots + 1) * part, slots)
    passed = before[np.searchsorted(times, rest * (period / slots) - 0.5)]
    return ((whole_laps + np.diff(laps)) * before[-1] + np.diff(passed))[:, None]
