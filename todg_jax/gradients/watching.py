"""Finding out which slopes the caller wants, so that only those are warned of.

A derivative rule makes the slopes of every measure. In reverse mode, the cotangents that come back
show which were wanted. Forward mode has none, so there the result notes which measures are read.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from todg_jax._tracing import is_real
from todg_jax.fluid.result import Result

Report = Callable[[list[Any]], None]
"""It is given NumPy arrays, each with a new first axis for the rows of a Jacobian."""

_HEADLINES = ("utility", "delay_mean")
"""The measures that count as read when a result is handed on whole."""

# An identity that reports what passes through it. Under `jit` it reports nothing.
_watch = core.Primitive("watch_tangents")
_watch.multiple_results = True
_watch.def_abstract_eval(lambda *values, **_: values)
mlir.register_lowering(_watch, lambda context, *values, **_: values)


def _ignore(values: list[Any]) -> None:
    """Report nothing."""


@_watch.def_impl
def _report(*values: Array, forward: Report, backward: Report, axes: int) -> Sequence[Array]:
    forward([np.reshape(x, (-1, *x.shape[axes:])) for x in jax.device_get(values)])
    return values


def _batched(
    values: Sequence[Array], places: Sequence[Any], *, forward: Report, backward: Report, axes: int
) -> tuple[Sequence[Array], list[int]]:
    """`jacfwd` and `jacrev` map over the rows of their Jacobians. Those axes are put first."""
    pairs = list(zip(values, places, strict=True))
    rows = next(value.shape[place] for value, place in pairs if place is not None)
    stacks = []
    for value, place in pairs:
        if place is None:
            stacks.append(jnp.broadcast_to(value, (rows, *value.shape)))
        else:
            stacks.append(jnp.moveaxis(value, place, 0))
    stacks = _watch.bind(*stacks, forward=forward, backward=_ignore, axes=axes + 1)
    return stacks, [0] * len(stacks)


def _transposed(cotangents: list[Array], *_: object, backward: Report, **__: object) -> list[Array]:
    given = {place: x for place, x in enumerate(cotangents) if not isinstance(x, ad.Zero)}

    def in_their_places(values: list[Any]) -> None:
        found = dict(zip(given, values, strict=True))
        backward([found.get(place) for place in range(len(cotangents))])

    if given:
        watched(list(given.values()), forward=in_their_places)
    return cotangents


batching.primitive_batchers[_watch] = _batched
ad.deflinear2(_watch, _transposed)


def watched(
    tangents: Sequence[Array], forward: Report = _ignore, backward: Report = _ignore
) -> list[Array]:
    """The same tangents. In forward mode `forward` is given them. In reverse mode `backward` is
    given their cotangents, with None for those that are not used."""
    return list(_watch.bind(*tangents, forward=forward, backward=backward, axes=0))


class _NoNode:
    """A base that keeps `Node` from making a pytree of its own out of a subclass."""

    def __init_subclass__(cls) -> None:
        pass


@jax.tree_util.register_pytree_node_class
class WatchedResult(_NoNode, Result):
    """A result that tells `on_read` the name of each measure that is read from it.

    Every copy of it, also one that JAX makes, is a plain `Result`.
    """

    __slots__ = ("_on_read",)

    def __init__(self, result: Result, on_read: Callable[[str], None]) -> None:
        vars(self).update(vars(result))
        object.__setattr__(self, "_on_read", on_read)

    def __getattribute__(self, name: str) -> Any:
        fields = object.__getattribute__(self, "__dict__")
        value = fields.get(name, fields["asked"].get(name)) if fields else None
        if isinstance(value, jax.Array) and is_real(value):
            self._on_read(name)
        return object.__getattribute__(self, name)

    def _plain(self) -> Result:
        return Result(**vars(self))

    def __repr__(self) -> str:
        return repr(self._plain())

    def replace(self, **changes: object) -> Any:
        return self._plain().replace(**changes)

    def check(self) -> Result:
        self._plain().check()
        return self

    def tree_flatten(self) -> tuple[list[Result], None]:
        for name in _HEADLINES:
            self._on_read(name)
        return [self._plain()], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[Result]) -> Result:
        return children[0]
