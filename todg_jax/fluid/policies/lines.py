"""Devices in line: each group of them is ordered by merit, and the lower index wins a tie.

A small network compares every pair of devices, which is fastest there. A large one sorts them.
Both ways add the same terms in the same order, so the size of the arrays changes no result.
"""

import jax.numpy as jnp
from jax import Array, lax

from todg_jax._arrays import entries, row, with_row
from todg_jax._loops import Loops
from todg_jax._types import IndexPerDevice, PerDevice, Whole

_MOST_COMPARED = 256
"""Up to so many devices, a CPU compares all pairs in less time than it takes to sort them."""
_DIGIT_BITS = 8
"""Merits are sorted by so many bits at a time."""


def places(merit: PerDevice, group: IndexPerDevice, groups: int, loops: Loops) -> IndexPerDevice:
    """Count, for each device, those of its group with more merit. Groups count from 0."""
    if len(merit) <= _MOST_COMPARED:
        return _over_pairs(merit, group, jnp.ones_like(group), loops)
    order = _by_merit(merit, loops)
    tickets, _ = _tickets(entries(group, order), groups, loops)
    return _moved(tickets, order, loops)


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
    position = _positions(jnp.where(group < 0, groups, group), groups + 1, loops)
    order = _moved(jnp.arange(devices, dtype=jnp.int32), position, loops)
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

    return entries(loops.total(2 * span + 1, if_ahead), position)


def _over_pairs(merit: PerDevice, group: IndexPerDevice, amounts: Array, loops: Loops) -> Array:
    """Sum the `amounts` of those ahead of each device, by comparing it with all the others."""
    index = jnp.arange(len(merit))

    def if_ahead(i: Whole) -> Array:
        before = (row(merit, i) > merit) | ((row(merit, i) == merit) & (i < index))
        return jnp.where(before & (row(group, i) == group), row(amounts, i), 0)

    return loops.total(len(merit), if_ahead)


def _in_lock_step(loops: Loops) -> bool:
    """Tell whether XLA may sort and scatter. A run that goes by itself is a kernel, and cannot."""
    return loops.block is not None


def _by_merit(merit: PerDevice, loops: Loops) -> IndexPerDevice:
    """List the devices from the greatest merit to the least."""
    merit = lax.stop_gradient(merit)
    if _in_lock_step(loops):
        return jnp.argsort(-merit, stable=True).astype(jnp.int32)
    # This is a radix sort. Read as whole numbers, the bits of positive floats rise with their
    # values, and those of negative ones fall.
    width = 8 * merit.dtype.itemsize
    bits = lax.bitcast_convert_type(jnp.abs(merit), f"uint{width}")
    middle = jnp.array(2 ** (width - 1), bits.dtype)
    keys = loops.stored(lambda: jnp.where(merit < 0, middle + bits, middle - bits))

    def sort_by_digit(place: Whole, order: IndexPerDevice) -> IndexPerDevice:
        digits = entries(keys, order) >> (place * _DIGIT_BITS).astype(keys.dtype)
        digits = (digits % 2**_DIGIT_BITS).astype(jnp.int32)
        return _moved(order, _positions(digits, 2**_DIGIT_BITS, loops), loops)

    unsorted = jnp.arange(len(merit), dtype=jnp.int32)
    return lax.fori_loop(0, width // _DIGIT_BITS, sort_by_digit, unsorted)


def _tickets(group: IndexPerDevice, groups: int, loops: Loops) -> tuple[IndexPerDevice, Array]:
    """Number the members of each group in the order of their indices. Also count each group."""
    if _in_lock_step(loops):
        sizes = jnp.zeros(groups, jnp.int32).at[group].add(1)
        starts = jnp.cumsum(sizes, dtype=jnp.int32) - sizes
        return _positions(group, groups, loops) - entries(starts, group), sizes

    def draw(i: Whole, drawn: tuple[Array, Array]) -> tuple[Array, Array]:
        tickets, sizes = drawn
        own = row(group, i)
        sizes = with_row(sizes, own, row(sizes, own) + 1)
        # To read the size before it is written, XLA would copy all sizes in each turn.
        return with_row(tickets, i, row(sizes, own) - 1), sizes

    return lax.fori_loop(0, len(group), draw, (jnp.zeros_like(group), jnp.zeros(groups, jnp.int32)))


def _positions(group: IndexPerDevice, groups: int, loops: Loops) -> IndexPerDevice:
    """Return where each device stands when all are sorted by group, and then by index."""
    if _in_lock_step(loops):
        order = jnp.argsort(group, stable=True)
        return _moved(jnp.arange(len(group), dtype=jnp.int32), order, loops)
    tickets, sizes = _tickets(group, groups, loops)
    _, starts = lax.scan(lambda start, size: (start + size, start), jnp.int32(0), sizes)
    return entries(starts, group) + tickets


def _moved(values: Array, position: IndexPerDevice, loops: Loops) -> Array:
    """Put each value in its position. No two have the same one."""
    blank = jnp.zeros_like(values)
    if _in_lock_step(loops):
        return blank.at[position].set(values, unique_indices=True)

    def move(i: Whole, moved: Array) -> Array:
        return with_row(moved, row(position, i), row(values, i))

    return lax.fori_loop(0, len(values), move, blank)
