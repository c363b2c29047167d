"""Plain forms of the operations that XLA would hand to a library, which a kernel cannot call.

Small matrix products become sums, so that a small neural network leaves the loop one kernel. Large
reductions become loops, so that a sum or a maximum over the devices of a city does too.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from todg_jax._arrays import row
from todg_jax._types import Whole

# Beyond these sizes a library's product gains more than the loss of the single kernel costs.
_LONGEST_SUM = 64
_MOST_PRODUCTS = 2**20
_LIBRARY_REDUCTION = 4096
"""From this size on, XLA hands a reduction to a library, unless it is of one of `_WHOLE_TYPES`."""
_WHOLE_TYPES = ("bool", "int32", "int64", "uint32", "uint64")
_REAL_TYPES = ("float32", "float64")
_PARTIAL_RESULTS = 256
"""A reduction's loop keeps about so many, which is enough to fill the CPU's vectors."""
_REDUCTIONS = {
    "reduce_sum": (jnp.add, 0.0),
    "reduce_max": (jnp.maximum, -math.inf),
    "reduce_min": (jnp.minimum, math.inf),
}
"""How each combines two numbers, and the number that changes nothing."""


def _type(variable: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype)


def _is_small_product(equation: core.JaxprEqn) -> bool:
    if equation.primitive.name != "dot_general":
        return False
    (summed, _), _ = equation.params["dimension_numbers"]
    terms = math.prod(_type(equation.invars[0]).shape[axis] for axis in summed)
    return 0 < terms <= _LONGEST_SUM and terms * _type(equation.outvars[0]).size <= _MOST_PRODUCTS


def is_large_reduction(equation: core.JaxprEqn) -> bool:
    """Tell whether an equation is a reduction that XLA would hand to a library."""
    if not equation.primitive.name.startswith("reduce_"):
        return False
    operand = _type(equation.invars[0])
    return operand.size >= _LIBRARY_REDUCTION and operand.dtype.name not in _WHOLE_TYPES


def _summed(equation: core.JaxprEqn, left: Array, right: Array) -> Array:
    """Compute a `dot_general` as a sum of outer products, one for each of its terms."""
    summed, batched = equation.params["dimension_numbers"]
    result = _type(equation.outvars[0])

    def arranged(side: int, array: Array) -> Array:
        """Give a factor three axes: those that are summed, those of the batch, and the rest."""
        terms = math.prod(array.shape[axis] for axis in summed[side])
        batch = math.prod(array.shape[axis] for axis in batched[side])
        axes = [*summed[side], *batched[side]]
        array = array.transpose(axes + [axis for axis in range(array.ndim) if axis not in axes])
        return array.reshape(terms, batch, -1).astype(result.dtype)

    pairs = zip(arranged(0, left), arranged(1, right), strict=True)
    total = functools.reduce(jnp.add, (a[:, :, None] * b[:, None] for a, b in pairs))
    return lax.reshape(total, result.shape)


def _reduced(equation: core.JaxprEqn, operand: Array) -> Array:
    """Compute a reduction in a loop, which takes several of its terms in each turn."""
    combine, neutral = _REDUCTIONS[equation.primitive.name]
    result = _type(equation.outvars[0])
    axes = equation.params["axes"]
    terms = jnp.moveaxis(operand, axes, range(len(axes))).reshape(-1, result.size)
    together = max(_PARTIAL_RESULTS // result.size, 1)
    terms = jnp.pad(terms, ((0, -len(terms) % together), (0, 0)), constant_values=neutral)
    turns = terms.reshape(-1, together, result.size)

    def take(turn: Whole, partial: Array) -> Array:
        return combine(partial, row(turns, turn))

    partial = lax.fori_loop(1, len(turns), take, turns[0])
    if together > 1:
        partial = equation.primitive.bind(partial, **equation.params | {"axes": (0,)})
    return lax.reshape(partial, result.shape)


def _plain_form(equation: core.JaxprEqn) -> Callable[..., Array] | None:
    """Return the function that takes an equation's place, if it needs one and there is one."""
    if _is_small_product(equation):
        return functools.partial(_summed, equation)
    if equation.primitive.name not in _REDUCTIONS or not is_large_reduction(equation):
        return None
    if _type(equation.invars[0]).dtype.name not in _REAL_TYPES:
        return None
    return functools.partial(_reduced, equation)


def _changes(jaxpr: core.Jaxpr) -> bool:
    return any(
        _plain_form(each) or any(map(_changes, core.jaxprs_in_params(each.params)))
        for each in jaxpr.eqns
    )


def in_plain_forms(value: Any) -> Any:
    """Return a jaxpr in which each such operation, at any depth, is a call of its plain form.

    It also takes a parameter of an equation, which may be one jaxpr, a tuple of them, or neither.
    """
    if type(value) is tuple:
        return tuple(map(in_plain_forms, value))
    # A jaxpr with nothing to change stays the same object, so that JAX's caches still know it.
    if isinstance(value, core.ClosedJaxpr) and _changes(value.jaxpr):
        return value.replace(jaxpr=_rewritten(value.jaxpr))
    if isinstance(value, core.Jaxpr) and _changes(value):
        return _rewritten(value)
    return value


def _rewritten(jaxpr: core.Jaxpr) -> core.Jaxpr:
    equations = []
    for equation in jaxpr.eqns:
        plain = _plain_form(equation)
        if plain is None:
            params = {key: in_plain_forms(part) for key, part in equation.params.items()}
            equations.append(equation.replace(params=params))
        else:
            (call,) = jax.make_jaxpr(jax.jit(plain))(*map(_type, equation.invars)).eqns
            equations.append(call.replace(invars=equation.invars, outvars=equation.outvars))
    return jaxpr.replace(eqns=equations)
