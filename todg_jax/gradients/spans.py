"""Totals of runs whose warm-ups differ, made comparable.

With `warmup="auto"` each run measures another span of slots. A total then changes with the span,
although nothing in the system has changed.
"""

import functools
from collections.abc import Sequence

from jax import Array

from todg_jax._tracing import numpy_for
from todg_jax.core.measure import Measure
from todg_jax.core.result import BaseResult


@functools.cache
def _is_built_in_total(kind: type[BaseResult], name: str) -> bool:
    """Tell whether a name is that of a built-in measure which grows with the span."""
    # The catalogue alone would take a user's `device_energy` for a part of the built-in `energy`.
    built_in = {*kind.always_measured(), *kind.on_request(), *kind.catalogue.quantities}
    quantity = kind.catalogue.find(name)
    return name in built_in and quantity is not None and quantity.total


def _is_plain_sum(measure: Measure) -> bool:
    """Tell whether a user's measure is a total. A `report` of its own may return anything."""
    return measure.combine == "sum" and type(measure).report is Measure.report


def over_span_of(
    warmup: Array | float, result: BaseResult, slots: int, measures: Sequence[Measure] = ()
) -> BaseResult:
    """Return the result with its totals scaled to the slots after `warmup`, in a run of `slots`."""
    xp = numpy_for((result, warmup))
    warmup = xp.zeros_like(result.warmup_slots) + warmup
    factor = (slots - warmup) / (slots - result.warmup_slots)
    users_totals = [measure.name for measure in measures if _is_plain_sum(measure)]
    kind: type = type(result)
    scaled = {"warmup_slots": warmup}
    for name, values in result.measures().items():
        if name in users_totals or _is_built_in_total(kind, name):
            cell_axes = tuple(range(factor.ndim, values.ndim))
            scaled[name] = values * xp.expand_dims(factor, cell_axes)
    return result.with_measures(scaled)
