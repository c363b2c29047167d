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

# Each of Mahimahi's packets has 1500 bytes.
PACKET_MBIT = 1500 * 8 / 1e6
# Past this many slots, the period is stretched by at most a millionth, to end on a slot sooner.
_LONGEST_CYCLE = 2**20
_NANOSECONDS = 10**9


def is_mahimahi(suffix: str, options: Options) -> bool:
    """Tell whether a file with this suffix is taken for a packet trace."""
    if options.format is not None:
        return options.format == "mahimahi"
    return suffix in (".up", ".down") and options.value is None and options.time is None


def read_packets(source: Source, options: Options) -> Rows:
    """Make a row that counts 1 for each packet. The clock ends at the last of them."""
    if options.transpose or options.keys("value", "time", "by"):
        remedy = "leave out value, time, by and transpose"
        raise fault(f"a Mahimahi trace has no columns to choose; {remedy}")
    if source.names != [""]:
        # Only a text has lines.
        line = getattr(source, "header_line", None) or getattr(source, "start", None)
        raise fault("a Mahimahi trace has one whole number a line, and no header", line)
    (column,) = source.columns([0])
    milliseconds = column.numbers(options.decimal)
    whole = (milliseconds >= 0) & (milliseconds % 1 == 0)
    column.refuse(~whole, "is not a whole number of milliseconds from 0")
    unit = options.time_format or "ms"
    clock = read_clock(column, unit, options.decimal)
    clock = clock._replace(end=milliseconds.max() * UNITS.get(unit, UNITS["ms"]))
    ones = np.ones((len(milliseconds), 1))
    return Rows(ones, lambda row, _, cause: column.fault(row, cause), clock)


def cycle(rows: Rows, options: Options) -> Floats:
    """Count the packets in each slot, over as many periods as it takes to end where a slot does."""
    period, times, packets = _one_period(rows, options)
    # `earlier[i]` is the number of packets before `times[i]`, and the last is that of a period.
    earlier = np.append(0, packets.cumsum())

    slot = Fraction(options.slot).limit_denominator(_NANOSECONDS)
    slots_per_period = Fraction(period, _NANOSECONDS) / slot
    limits.check_cells(int(slots_per_period))
    most_periods = max(1, int(_LONGEST_CYCLE / slots_per_period))
    slots, periods = slots_per_period.limit_denominator(most_periods).as_integer_ratio()

    # Slot k starts after k * periods / slots periods. The whole periods that every slot holds
    # are set aside first, so that the product cannot overflow.
    in_every_slot, remainder = divmod(periods, slots)
    laps, phases = np.divmod(np.arange(slots + 1) * remainder, slots)
    # Less half a nanosecond, so that a packet on a boundary falls in the later slot.
    passed = earlier[np.searchsorted(times, phases * (period / slots) - 0.5)]
    return ((in_every_slot + np.diff(laps)) * earlier[-1] + np.diff(passed))[:, None]


def _one_period(rows: Rows, options: Options) -> tuple[int, Floats, Floats]:
    """Return the period and the sorted times in it, in nanoseconds, and the packets at each time.

    The period is the last timestamp, as in Mahimahi, or else the span from `start` to `stop`.
    """
    clock = rows.clock
    if not (clock and clock.end):
        raise fault("a Mahimahi trace repeats at its last time, which must be above 0")
    series = one_series(rows, clock, np.argsort(clock.seconds, kind="stable"), options)
    start, stop = span(clock, options, clock.end)
    period = round((min(stop, clock.end) - start) * _NANOSECONDS)
    # A packet at the very end of a period opens the next one.
    wrapped = np.round(series.times, 9) % round(clock.end, 9)
    times = np.round((wrapped - start) * _NANOSECONDS)
    inside = np.flatnonzero((times >= 0) & (times < period))
    order = inside[np.argsort(times[inside], kind="stable")]
    return period, times[order], series.values[order, 0]
