"""Rows at any times, of one series or several, to an array with a row for each slot."""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np

from todg_jax.files import doubts, limits
from todg_jax.files.cells import is_stamp
from todg_jax.files.columns import Column, Floats, Indices
from todg_jax.files.dates import Clock
from todg_jax.files.groups import split
from todg_jax.files.options import Options
from todg_jax.files.rows import Rows
from todg_jax.files.slots import (
    HALF_A_NANOSECOND,
    in_slots,
    mean_per_slot,
    sum_per_slot,
    usual_step,
)
from todg_jax.files.text import doubt, fault
from todg_jax.files.times import read_clock

# A step of over this many usual steps is nearer to two than to one, so a sample is missing.
_GAP_STEPS = 1.5
# This share of a step counts as a whole one, which allows for rounding.
_WHOLE_STEP = 0.999
# How rows with one time are merged if `repeats` does not say.
_USUAL_MERGE = {"rate": "mean", "amount": "sum", "count": "sum"}


class Series(NamedTuple):
    """Samples at distinct, sorted times, in seconds."""

    times: Floats
    values: Floats
    step: float
    """The usual time from one sample to the next."""
    end: float
    """When the last sample's period ends."""

    @property
    def late(self) -> bool:
        """Whether the series misses a whole step at the start of the trace."""
        return bool(self.times[0] > _WHOLE_STEP * self.step)


def to_slots(rows: Rows, options: Options) -> Floats:
    """Make the trace, which has the columns of the first series, then those of the next."""
    clock = rows.clock
    if clock is None:
        return _row_a_slot(rows, options)
    orders = split(np.argsort(clock.seconds, kind="stable"), rows.groups)
    every = [one_series(rows, clock, order, options) for order in orders]
    if options.kind != "rate" and options.spread is None:
        longest = max(orders, key=len)[: doubts.MOST_ROWS]
        doubts.coarse_amounts(clock.seconds[longest], options.slot, options.kind == "count")

    end = max(_end(series, options) for series in every)
    lasting = options.kind == "rate" or options.spread
    # An amount that is not spread falls at an instant, and the last one is still in the trace.
    start, stop = span(clock, options, end if lasting else math.nextafter(end, math.inf))
    length = float(in_slots(np.array(min(stop, end) - start), options.slot))
    _check_size(clock, length, len(every) * rows.samples.shape[1], options.slot)
    if options.kind == "rate":
        _check_cover(every, start, min(stop, end), options)
    if lasting:
        return np.hstack([_held(series, start, length, options) for series in every])
    slots = math.floor(length) + 1
    if stop <= end:
        slots = max(math.ceil(length), 1)  # `stop` itself is left out.
    return np.hstack([_summed(series, start, stop, slots, options.slot) for series in every])


def _end(series: Series, options: Options) -> float:
    """Return the second up to which the trace must run to hold this series."""
    if options.kind == "rate" and not series.late:
        # Series that are sampled in turn end together, as they start together.
        return series.end - series.times[0]
    if options.kind == "rate" or options.spread:
        return series.end
    return series.times[-1]


def _check_size(clock: Clock, slots: float, columns: int, slot: float) -> None:
    """Refuse a result that is too large, and blame the latest time."""
    if slots * columns > limits.MAX_CELLS:
        order = np.argsort(clock.seconds, kind="stable")
        cause = f"makes {slots:,.0f} slots of {slot:g} s from {clock.column.text(order[0])!r}"
        cause += f", over the limit of {limits.MAX_CELLS:,} cells"
        raise clock.column.fault(order[-1], f"{cause}; check slot and time_format, or give stop")


def span(clock: Clock | None, options: Options, end: float) -> tuple[float, float]:
    """Return `start` and `stop` in seconds, for a trace that lasts until `end`."""
    start = _in_seconds("start", options.start, clock, default=0.0)
    stop = _in_seconds("stop", options.stop, clock, default=math.inf)
    if not 0 <= start < end:
        cause = f"is outside the trace, which runs from 0 to {end:g} s after its earliest time"
        raise fault(f"start={options.start!r} {cause}")
    if stop - start < 1e-9:
        raise fault(f"stop={options.stop!r} is not after the start")
    return start, stop


def _in_seconds(option: str, moment: object, clock: Clock | None, default: float) -> float:
    """Convert the value of `start` or `stop` to seconds after the earliest time."""
    if moment is None:
        return default
    if isinstance(moment, Real):
        return float(moment)
    text = str(moment)
    if not is_stamp(text):
        raise fault(f"{option}={moment!r} is neither seconds nor a date")
    instant = read_clock(Column(option, [text]), time_format=None, decimal=None).origin
    if clock is None or clock.origin is None or instant is None:
        raise fault(f"{option}={text!r} needs clear dates in the file; give seconds")
    return float((instant - clock.origin) / np.timedelta64(1, "s"))


def one_series(rows: Rows, clock: Clock, order: Indices, options: Options) -> Series:
    """Take the rows in `order`, which is by time, with repeats merged and no value missing."""
    import pandas as pd

    times = clock.seconds[order]
    steps = np.diff(times)
    step = usual_step(times) or options.slot
    if options.repeats == "error" and not steps.all():
        raise clock.column.fault(order[1:][steps == 0].min(), "repeats a time, and repeats='error'")
    # Rows that say how long they last leave no gaps.
    gaps = (steps > _GAP_STEPS * step) & (clock.end is None)
    if options.gaps == "error" and gaps.any():
        cause = f"ends a gap (the median step is {step:g} s), and gaps='error'"
        raise clock.column.fault(order[1:][gaps].min(), cause)
    gap_starts = times[:-1][gaps] + step
    values = _filled(rows, order, options)
    if not steps.all():
        merge = options.repeats or _USUAL_MERGE[options.kind]
        merged = pd.DataFrame(values).groupby(times).agg(merge)
        times = merged.index.to_numpy()
        values = merged.to_numpy()
    if options.gaps == "zero":
        places = np.searchsorted(times, gap_starts)
        times = np.insert(times, places, gap_starts)
        values = np.insert(values, places, 0.0, axis=0)
    return Series(times, values, step, end=clock.end or times[-1] + step)


def _filled(rows: Rows, order: Indices, options: Options) -> Floats:
    """Take the samples in `order`, with the missing ones filled in as the options say."""
    import pandas as pd

    values = rows.samples[order]
    if options.missing == "error":
        return values  # Any missing value has been refused already.
    if options.missing == "zero":
        return np.nan_to_num(values, copy=False)
    absent = np.isnan(values[0])
    if absent.any():
        cause = "is missing, with no earlier value to hold"
        raise rows.blame(order[0], int(absent.argmax()), cause)
    return pd.DataFrame(values).ffill().to_numpy()


def _row_a_slot(rows: Rows, options: Options) -> Floats:
    """Make the trace of a table without times."""
    if options.spread:
        raise fault("spread=True needs times; give time, or time_format with transpose")
    orders = split(np.arange(len(rows.samples)), rows.groups)
    lengths = sorted(map(len, orders))
    end = lengths[-1] * options.slot
    bounds = np.minimum(span(None, options, end), end)
    first, last = np.ceil(in_slots(bounds, options.slot)).astype(int)
    if last > lengths[0]:
        cause = f"the series have from {lengths[0]} to {lengths[-1]} rows"
        raise fault(f"{cause}; give time to line them up, or stop")
    if first == last:
        raise fault("no row begins between start and stop")
    return np.hstack([_filled(rows, order, options)[first:last] for order in orders])


def _check_cover(every: list[Series], start: float, end: float, options: Options) -> None:
    """Speak up about series of rates that start late or end early."""
    short = sum(
        (series.late and series.times[0] > start) or end - series.end > _GAP_STEPS * series.step
        for series in every
    )
    cause = f"{short} of the {len(every)} series start late or end early"
    if short and options.gaps == "error":
        raise fault(f"{cause}, and gaps='error'")
    if short and options.gaps == "hold" and options.missing == "error":
        effect = "so they are 0 before their first sample and hold their last"
        doubt(f"{cause}, {effect}", "give missing='zero' or 'hold'")


def _held(series: Series, start: float, length: float, options: Options) -> Floats:
    """Give each slot its mean rate, or with `spread` its share of the amounts."""
    edges = in_slots(np.append(series.times, series.end) - start, options.slot)
    rates = series.values
    # These are the rates before the first sample and after the last.
    before = after = np.zeros_like(rates[:1])
    if options.spread:
        rates = rates / np.diff(edges)[:, None]
    else:
        if not series.late or options.missing == "hold":
            before = rates[:1]
        ends_early = (length - edges[-1]) * options.slot > _WHOLE_STEP * series.step
        if not (ends_early and "zero" in (options.gaps, options.missing)):
            after = rates[-1:]
    edges = np.concatenate([[0], edges.clip(0, length, out=edges), [length]])
    trace = mean_per_slot(edges, np.concatenate([before, rates, after]))
    if options.spread:
        # A last slot that is covered in part gets only that part of the amount.
        trace[-1] *= length - (len(trace) - 1)
    return trace


def _summed(series: Series, start: float, stop: float, slots: int, slot: float) -> Floats:
    """Give each slot the sum of the amounts that fall in it."""
    first, last = np.searchsorted(series.times, np.array([start, stop]) - HALF_A_NANOSECOND)
    times = in_slots(series.times[first:last] - start, slot).clip(0, slots - 1)
    return sum_per_slot(times, series.values[first:last], slots)
