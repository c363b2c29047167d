"""Devices in line: each group of them is ordered by merit, and the lower index wins a tie.

A small network compares every pair of devices, which is fastest there. A large one sorts them.
Both ways add the same terms in the same order, so the size of the arrays changes no result.
"""

import jax.numpy as jnp
from jax import Array, lax

from todg_jax._arrays import entries, row
from todg_jax._loops import Loops
from todg_jax._sorting import Grouped, descending, moved
from todg_jax._types import IndexPerDevice, PerDevice, Whole

_MOST_COMPARED = 256
"""Up to so many devices, a CPU compares all pairs in less time than it takes to sort them."""


def places(merit: PerDevice, group: IndexPerDevice, groups: int, loops: Loops) -> IndexPerDevice:
    """Count, for each device, those of its group with more merit. Groups count from 0."""
    if len(merit) <= _MOST_COMPARED:
        return _over_pairs(merit, group, jnp.ones_like(group), loops)
    order = descending(merit, loops)
    in_order = entries(group, order)
    position, starts = Grouped.by(in_order, groups, loops)
    return moved(position - entries(starts, in_order), order, loops)


def total_ahead(
    merit: PerDevice,
    group: IndexPerDevice,
    amounts: PerDevice,
    groups: int,
    most: int,
    loops: Loops,
) -> PerDevice:
    """Sum, for each device, the `amounts` of those of its group with more merit.

    A group has at most `most` members. A device in none has a group below 0, and an amount of 0.
    """
    devices = len(merit)
    if devices <= _MOST_COMPARED:
        return _over_pairs(merit, group, amounts, loops)
    grouped = Grouped.by(jnp.where(group < 0, groups, group), groups + 1, loops)
    order = grouped.order(loops)
    # Sorted by group, a device has the others of its group within this distance on either side.
    span = min(most, devices) - 1
    columns = loops.stored(
        lambda: [jnp.pad(entries(values, order), span) for values in (merit, group, amounts)]
    )

    def shifted(start: Whole | int) -> list[Array]:
        return [lax.dynamic_slice_in_dim(each, jnp.uint32(start), devices) for each in columns]

    def if_ahead(start: Whole) -> PerDevice:
        own_merit, own_group, _ = shifted(span)
        its_merit, its_group, amount = shifted(start)
        before = (its_merit > own_merit) | ((its_merit == own_merit) & (start < span))
        return jnp.where(before & (its_group == own_group), amount, 0)

    return entries(loops.total(2 * span + 1, if_ahead), grouped.position)


def _over_pairs(merit: PerDevice, group: IndexPerDevice, amounts: Array, loops: Loops) -> Array:
    """Sum the `amounts` of those ahead of each device, by comparing it with all the others."""
    index = jnp.arange(len(merit))

    def if_ahead(i: Whole) -> Array:
        before = (row(merit, i) > merit) | ((row(merit, i) == merit) & (i < index))
        return jnp.where(before & (row(group, i) == group), row(amounts, i), 0)

    return loops.total(len(merit), if_ahead)
