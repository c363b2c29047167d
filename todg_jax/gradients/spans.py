"""Totals of runs whose warm-ups differ, made comparable.

With `warmup="auto"` each run measures another span of slots. A total then changes with the span,
although nothing in the system has changed.
"""

from collections.abc import Sequence

from jax import Array

from todg_jax._tracing import numpy_for
from todg_jax.core.distribution import HISTOGRAMS
from todg_jax.core.measure import Measure
from todg_jax.fluid.result import Result

_TOTALS = (
    "arrived",
    "served",
    "dropped_device",
    "dropped_server",
    "served_local",
    "energy",
    "device_served",
    "type_served",
)


def _is_total(measure: Measure) -> bool:
    """Whether a user's measure is a plain sum. A `report` of its own may be anything."""
    return measure.combine == "sum" and type(measure).report is Measure.report


def over_span_of(
    warmup: Array | float, result: Result, slots: int, measures: Sequence[Measure] = ()
) -> Result:
    """The result with its totals scaled to the slots after `warmup`, in a run of `slots`."""
    xp = numpy_for((result, warmup))
    warmup = xp.zeros_like(result.warmup_slots) + warmup
    factor = (slots - warmup) / (slots - result.warmup_slots)

    def scaled(total: Array) -> Array:
        cells = tuple(range(factor.ndim, total.ndim))
        return total * xp.expand_dims(factor, cells)

    own = [measure.name for measure in measures if _is_total(measure)]
    asked = dict(result.asked)
    for name in asked.keys() & {*HISTOGRAMS, *own}:
        asked[name] = scaled(asked[name])
    totals = {name: scaled(getattr(result, name)) for name in _TOTALS}
    return result.replace(**totals, asked=asked, warmup_slots=warmup)
