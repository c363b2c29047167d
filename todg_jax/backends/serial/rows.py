"""Loops over the rows of a table or the entries of a vector, in forms that one kernel can hold."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from todg_jax._arrays import larger, round_up, row, with_row, write_rows
from todg_jax._loops import Loops, Visit
from todg_jax._types import Tree, Whole


def over_rows(visit: Visit, table: Tree, rows: Whole, loops: Loops) -> tuple[Tree, Tree, Tree]:
    """Visit the rows one by one, as `Loops.over_rows` describes."""
    fields = jax.tree.leaves(table)
    structure: Tree = jax.tree.structure(table)
    # Only the fields that a visit changes are carried through the loop and written back.
    changed: list[int] = []

    @functools.partial(jax.jit, inline=True)
    def visit_row(old: list[Array]) -> tuple[list[Array], Tree, Tree]:
        new, terms, values = visit(structure.unflatten(old))
        if new is None:
            return [], terms, values
        new = structure.flatten_up_to(new)
        changed[:] = [place for place, field in enumerate(old) if new[place] is not field]
        return [new[place] for place in changed], terms, values

    def turn(index: Whole, so_far: tuple[list[Array], Tree, Tree]) -> tuple[list, Tree, Tree]:
        written, sums, maxima = so_far
        old = [row(field, index) for field in fields]
        if changed:
            # The row is copied out first. XLA would otherwise copy each table that is written.
            copies = loops.stored(lambda: [row(field, index) for field in written])
            for place, copy in zip(changed, copies, strict=True):
                old[place] = copy
        new, terms, values = visit_row(old)
        return (
            [with_row(field, index, value) for field, value in zip(written, new, strict=True)],
            jax.tree.map(jnp.add, sums, terms),
            jax.tree.map(larger, maxima, values),
        )

    _, *totals = visit_row.eval_shape([field[0] for field in fields])
    start = [fields[place] for place in changed], *jax.tree.map(jnp.zeros_like, totals)
    written, sums, maxima = lax.fori_loop(jnp.int32(0), rows, turn, start)
    for place, field in zip(changed, written, strict=True):
        fields[place] = field
    return structure.unflatten(fields), sums, maxima


def add_at(totals: Array, index: Array, values: Array, rows: Whole) -> Array:
    """Add the values one by one, as `Loops.add_at` describes. A kernel cannot hold a scatter."""
    places = jnp.clip(index, 0, len(totals) - 1).ravel()
    terms = values.astype(totals.dtype).ravel()

    def add(entry: Whole, totals: Array) -> Array:
        place = row(places, entry)
        return with_row(totals, place, row(totals, place) + row(terms, entry))

    return lax.fori_loop(jnp.int32(0), rows * values.shape[1], add, totals)


def pool(group: Array, values: Array, groups: int, greatest: bool) -> Array:
    """Take each value to its own group, as `Loops.pool` describes."""
    # Values of no group go to a spare entry, which spares the loop a branch.
    places = jnp.where((group >= 0) & (group < groups), group, groups)
    combine = larger if greatest else jnp.add

    def add(entry: Whole, pooled: Array) -> Array:
        place = row(places, entry)
        return with_row(pooled, place, combine(row(pooled, place), row(values, entry)))

    return lax.fori_loop(jnp.int32(0), len(group), add, jnp.zeros(groups + 1))[:groups]


def linked_lists(group: Array, groups: int) -> tuple[Array, Array]:
    """Return each group's last member, and each member's one before. -1 is none, and no group."""
    places = jnp.where(group >= 0, group, groups)

    # A turn writes first, and then reads for the next. The other way round, XLA copies the lists.
    def link(member: Whole, lists: tuple[Array, Array, Whole]) -> tuple[Array, Array, Whole]:
        last, before, predecessor = lists
        last = with_row(last, row(places, member), member)
        return last, with_row(before, member, predecessor), row(last, row(places, member + 1))

    empty = jnp.full(groups + 1, -1, jnp.int32), jnp.zeros(len(group), jnp.int32), jnp.int32(-1)
    last, before, _ = lax.fori_loop(jnp.int32(0), len(group), link, empty)
    return last[:groups], before


def in_chunks(function: Callable[[Tree], Tree], vectors: Tree, size: int) -> Tree:
    """Apply a function that treats each entry of some vectors alone to so many at a time."""
    length = len(jax.tree.leaves(vectors)[0])

    def apply(chunk: Whole, results: Tree) -> Tree:
        # The last chunk overlaps the one before, since a slice is moved to fit its array.
        start = jnp.uint32(chunk * size)
        part = jax.tree.map(lambda vector: lax.dynamic_slice(vector, [start], [size]), vectors)
        return jax.tree.map(functools.partial(write_rows, start), results, function(part))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, vectors))
    return lax.fori_loop(jnp.int32(0), round_up(length, size) // size, apply, blank)
