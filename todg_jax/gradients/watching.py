"""Finding out which slopes the caller wants, so that only those are warned of.

A derivative rule makes the slopes of every measure. In reverse mode, the cotangents that come back
show which were wanted. Forward mode has none, so there the result notes which measures are read.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from todg_jax._tracing import is_real
from todg_jax.core.result import BaseResult
from todg_jax.gradients.audit import Audit

Report = Callable[[Any], None]
"""It is given NumPy arrays, each with a new first axis for the rows of a Jacobian."""

# This primitive is an identity that reports what passes through it. Only a primitive can see
# tangents and cotangents as plain numbers. Under `jit` it reports nothing.
_watch = core.Primitive("watch_tangents")
_watch.multiple_results = True
_watch.def_abstract_eval(lambda *values, **_: values)
mlir.register_lowering(_watch, lambda context, *values, **_: values)


def _ignore(values: Any) -> None:
    """Report nothing."""


def watched(
    tangents: Sequence[Array], forward: Report = _ignore, backward: Report = _ignore
) -> list[Array]:
    """Return the same tangents, and report them.

    In forward mode `forward` is given a list of them. In reverse mode `backward` is given the
    cotangents of those that are used, in a dictionary by their places.
    """
    return list(_watch.bind(*tangents, forward=forward, backward=backward, row_axes=0))


@_watch.def_impl
def _report(*values: Array, forward: Report, backward: Report, row_axes: int) -> Sequence[Array]:
    forward([np.reshape(value, (-1, *value.shape[row_axes:])) for value in jax.device_get(values)])
    return values


def _batched(
    values: Sequence[Array], axes: Sequence[Any], *, forward: Report, row_axes: int, **_: object
) -> tuple[Sequence[Array], list[int]]:
    """Put first the axis along which `jacfwd` or `jacrev` maps over the rows of its Jacobian."""
    pairs = list(zip(values, axes, strict=True))
    rows = next(value.shape[axis] for value, axis in pairs if axis is not None)
    stacks = []
    for value, axis in pairs:
        if axis is None:
            stacks.append(jnp.broadcast_to(value, (rows, *value.shape)))
        else:
            stacks.append(jnp.moveaxis(value, axis, 0))
    stacks = _watch.bind(*stacks, forward=forward, backward=_ignore, row_axes=row_axes + 1)
    return stacks, [0] * len(stacks)


def _transposed(cotangents: list[Array], *_: object, backward: Report, **__: object) -> list[Array]:
    """Report the cotangents. They may be batched, so they too pass through the primitive."""
    used = {place: each for place, each in enumerate(cotangents) if not isinstance(each, ad.Zero)}
    if used:
        watched(list(used.values()), lambda values: backward(dict(zip(used, values, strict=True))))
    return cotangents


batching.primitive_batchers[_watch] = _batched
ad.deflinear2(_watch, _transposed)


class _Watched:
    """Mixed into a model's class of results, this has an audit judge each measure that is read.

    Every copy of such a result, also one that JAX makes, is of the model's plain class.
    """

    _plain: BaseResult
    _audit: Audit

    def __init_subclass__(cls) -> None:
        # This takes the place of the method of `Node`, which would flatten the fields unseen.
        jax.tree_util.register_pytree_node(cls, cls._flatten, lambda _, children: children[0])

    def __init__(self, result: BaseResult, audit: Audit) -> None:
        # A result is frozen. These two go into slots, so `vars` shows only the result's fields.
        object.__setattr__(self, "_plain", result)
        object.__setattr__(self, "_audit", audit)
        vars(self).update(vars(result))

    def __getattribute__(self, name: str) -> Any:
        fields = vars(object.__getattribute__(self, "_plain"))
        value = fields.get(name, fields["asked"].get(name))
        if isinstance(value, jax.Array) and is_real(value):
            self._audit.of_measure(name)
        return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        return repr(self._plain)

    def replace(self, **changes: object) -> BaseResult:
        return self._plain.replace(**changes)

    def check(self) -> Any:
        self._plain.check()
        return self

    def _flatten(self) -> tuple[list[Any], None]:
        self._audit.of_headlines()
        return [self._plain], None


@functools.cache
def _watched_class(plain: type[BaseResult]) -> type:
    return type(f"Watched{plain.__name__}", (_Watched, plain), {"__slots__": ("_plain", "_audit")})


def watched_result(result: BaseResult, audit: Audit) -> BaseResult:
    """Return a result that tells an audit the name of each measure that is read from it."""
    plain: type = type(result)
    return _watched_class(plain)(result, audit)
