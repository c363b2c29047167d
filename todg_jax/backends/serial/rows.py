"""Loops over only those rows of a table that are in use, which is known only as a run goes."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from todg_jax._arrays import larger, row, with_row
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
