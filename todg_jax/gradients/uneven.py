"""The steps of the small entries of an uneven array.

A step in proportion to such an entry follows a measure that bends at the entry's own scale, as a
cube root does. But where the measure is straight, so short a step only magnifies noise and
rounding. So both it and the step of the whole array are tried, and the longer one is kept unless
its slope clearly differs.
"""

import jax
import jax.numpy as jnp
from jax import Array

from todg_jax._tracing import numpy_for
from todg_jax.gradients.directions import Design, by_entry
from todg_jax.gradients.slopes import Differences, Slopes, replaced_if

_STANDARD_ERRORS = 3
"""Two slopes clearly differ if they are so many standard errors apart."""
_ROUNDINGS = 16
"""A measure may be off by so many times the precision of a float."""
_LEAST_CROSSTALK = 0.01
"""Where entries move together, each is credited with at least this share of the others' effect."""


def measure(slopes: Slopes, design: Design) -> Differences:
    """Move along each direction of a design, by a step that suits each entry."""
    short = slopes.measure(design.directions)
    if all(leaf.value.size == 1 for leaf in slopes.moving):
        return short
    step = slopes.shared(short.step)

    def best_of_both() -> Differences:
        long = slopes.along(design.directions, step)
        names = slopes.probes.of_bends
        bent = _bent(
            design,
            levels=[getattr(slopes.centre, name) for name in names],
            short_changes=[getattr(short.changes, name) for name in names],
            long_changes=[getattr(long.changes, name) for name in names],
            spans=(short.step.span, step.span),
        )
        return _mixed(design, numpy_for(bent).asarray(bent), short, long)

    return replaced_if((step.span != short.step.span).any(), best_of_both, short)


@jax.jit
def _bent(
    design: Design,
    levels: list[Array],
    short_changes: list[Array],
    long_changes: list[Array],
    spans: tuple[Array, Array],
) -> Array:
    """Tell for each entry whether the two steps give clearly different slopes of some measure."""
    short_span, long_span = spans
    short = jnp.stack(short_changes, 1)
    long = jnp.stack(long_changes, 1)
    # Its axes are entries, measures and seeds.
    gap = by_entry(design, short_span, short) - by_entry(design, long_span, long)
    noise = gap.std(-1) / max(gap.shape[-1] - 1, 1) ** 0.5
    blur = _ROUNDINGS * jnp.finfo(gap.dtype).eps * abs(jnp.stack(levels)).mean(-1)
    random_count = len(design.signs)
    if random_count:
        crosstalk = _LEAST_CROSSTALK
        # With fewer directions than entries, their effects cannot be told apart exactly.
        if random_count < len(short_span):
            crosstalk = _STANDARD_ERRORS / random_count**0.5
        blur += crosstalk * jnp.sqrt((short[-random_count:].mean(-1) ** 2).mean(0))
    differs = abs(gap.mean(-1)) > _STANDARD_ERRORS * noise + blur / short_span[:, None]
    return differs.any(1) & (short_span != long_span)


def _mixed(design: Design, bent: Array, short: Differences, long: Differences) -> Differences:
    """Take the short step for the bent entries and all that move with them, and else the long."""
    xp = numpy_for((bent, short, long))
    moves = design.directions != 0
    short_entries = (moves & (moves & bent).any(1, keepdims=True)).any(0)
    short_directions = (moves & short_entries).any(1)

    def chosen(of_short: Array, of_long: Array) -> Array:
        cell_axes = tuple(range(1, of_short.ndim))
        return xp.where(xp.expand_dims(short_directions, cell_axes), of_short, of_long)

    changes = jax.tree.map(chosen, short.changes, long.changes)
    return short._replace(changes=changes, step=short.step.where(short_entries, long.step))
