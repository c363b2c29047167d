"""The steps of the small entries of an uneven array.

A step in proportion to such an entry follows a measure that bends at the entry's own scale, as
utility does in a power budget. But where the measure is straight, so short a step only magnifies
noise and rounding. So both it and the step of the whole array are tried, and the longer one is
kept unless its slope clearly differs.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from todg_jax._tracing import is_staged, numpy_for
from todg_jax.gradients.directions import Design, by_entry
from todg_jax.gradients.slopes import Slopes
from todg_jax.gradients.steps import Step

Measured = tuple[list[Array | None], Step]

_COMPARED = ("utility", "delay_mean", "energy")
_STANDARD_ERRORS = 3
_ROUNDINGS = 16
"""A measure may be off by so many times the precision of a float."""
_LEAST_CROSSTALK = 0.01
"""Where entries move together, each is credited with at least this share of the others' effect."""


def measure(slopes: Slopes, design: Design) -> Measured:
    """The changes in each leaf of the result, over a step that suits each entry."""
    short = slopes.measure(design.directions)
    if slopes.values.size == len(slopes.shapes):
        return short
    step = slopes.shared(short[1])

    def best_of_both() -> Measured:
        long = slopes.along(design.directions, step).changes, step
        return _mixed(design, _bent(slopes, design, short, long), short, long)

    uneven = (step.span != short[1].span).any()
    if is_staged(uneven):
        return lax.cond(uneven, best_of_both, lambda: short)
    return best_of_both() if uneven else short


def _bent(slopes: Slopes, design: Design, short: Measured, long: Measured) -> Array:
    """For each entry, whether the two steps give clearly different slopes."""

    def compared(measured: Measured) -> tuple[list[Array], Array]:
        changes = slopes.as_result(measured[0])
        return [getattr(changes, name) for name in _COMPARED], measured[1].span

    levels = [getattr(slopes.centre, name) for name in _COMPARED]
    differ = _differ(design, levels, compared(short), compared(long))
    return numpy_for(differ).asarray(differ)


@jax.jit
def _differ(
    design: Design,
    levels: list[Array],
    short: tuple[list[Array], Array],
    long: tuple[list[Array], Array],
) -> Array:
    changes = jnp.stack(short[0], 1)
    span = short[1]
    gap = by_entry(design, span, changes) - by_entry(design, long[1], jnp.stack(long[0], 1))
    seeds = gap.shape[-1]
    noise = gap.std(-1) / max(seeds - 1, 1) ** 0.5
    blur = _ROUNDINGS * jnp.finfo(gap.dtype).eps * abs(jnp.stack(levels)).mean(-1)
    if count := len(design.signs):
        # With fewer directions than entries, their effects cannot be told apart exactly.
        share = _LEAST_CROSSTALK if count >= len(span) else _STANDARD_ERRORS / count**0.5
        blur += share * jnp.sqrt((changes[-count:].mean(-1) ** 2).mean(0))
    differ = abs(gap.mean(-1)) > _STANDARD_ERRORS * noise + blur / span[:, None]
    return differ.any(1) & (span != long[1])


def _mixed(design: Design, bent: Array, short: Measured, long: Measured) -> Measured:
    """The short step for the bent entries and all that move with them, and else the long one."""
    xp = numpy_for((bent, short, long))
    moves = design.directions != 0
    entries = (moves & (moves & bent).any(1, keepdims=True)).any(0)
    directions = (moves & entries).any(1)

    def chosen(of_short: Array, of_long: Array) -> Array:
        cells = tuple(range(1, of_short.ndim))
        return xp.where(xp.expand_dims(directions, cells), of_short, of_long)

    changes = jax.tree.map(chosen, short[0], long[0])
    return changes, jax.tree.map(functools.partial(xp.where, entries), short[1], long[1])
