"""Small matrix products as plain sums, so that a small network leaves the loop one kernel."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

# Beyond these sizes a library's product gains more than the loss of the single kernel costs.
_LONGEST_SUM = 64
_MOST_PRODUCTS = 2**20


def _type(variable: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype)


def _is_small(equation: core.JaxprEqn) -> bool:
    if equation.primitive.name != "dot_general":
        return False
    (summed, _), _ = equation.params["dimension_numbers"]
    terms = math.prod(_type(equation.invars[0]).shape[axis] for axis in summed)
    return 0 < terms <= _LONGEST_SUM and terms * _type(equation.outvars[0]).size <= _MOST_PRODUCTS


def _has_small(jaxpr: core.Jaxpr) -> bool:
    return any(
        _is_small(each) or any(map(_has_small, core.jaxprs_in_params(each.params)))
        for each in jaxpr.eqns
    )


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


def without_small_products(value: Any) -> Any:
    """Return a jaxpr in which each small product, at any depth, is a call of its sum.

    It also takes a parameter of an equation, which may be one jaxpr, a tuple of them, or neither.
    """
    if type(value) is tuple:
        return tuple(map(without_small_products, value))
    # A jaxpr with nothing to change stays the same object, so that JAX's caches still know it.
    if isinstance(value, core.ClosedJaxpr) and _has_small(value.jaxpr):
        return value.replace(jaxpr=_rewritten(value.jaxpr))
    if isinstance(value, core.Jaxpr) and _has_small(value):
        return _rewritten(value)
    return value


def _rewritten(jaxpr: core.Jaxpr) -> core.Jaxpr:
    equations = []
    for equation in jaxpr.eqns:
        if _is_small(equation):
            summing = jax.jit(functools.partial(_summed, equation))
            (call,) = jax.make_jaxpr(summing)(*map(_type, equation.invars)).eqns
            equations.append(call.replace(invars=equation.invars, outvars=equation.outvars))
        else:
            params = {key: without_small_products(part) for key, part in equation.params.items()}
            equations.append(equation.replace(params=params))
    return jaxpr.replace(eqns=equations)
