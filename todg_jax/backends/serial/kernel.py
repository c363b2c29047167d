"""Building blocks for loops that XLA's CPU backend compiles to tight machine code."""

import functools
import sysconfig
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from todg_jax.backends.serial.rewriting import in_plain_forms, is_large_reduction
from todg_jax.backends.serial.vectors import WIDE_LANES

T = TypeVar("T")

_PACKAGE = str(Path(__file__).parents[2])
_LIBRARIES = (str(Path(jax.__file__).parents[1]), sysconfig.get_path("stdlib"), "<")
# What XLA's single-kernel emitter is known to handle. It rejects scatter, sort and library calls.
_EMITTABLE = frozenset(
    """abs add and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy cos custom_jvp_call div dynamic_slice dynamic_update_slice empty eq
    erf_inv exp expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p logistic lt
    max min mul ne neg not optimization_barrier or pad pow reduce_and reduce_max
    reduce_min reduce_or reduce_sum rem reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze stack
    stop_gradient sub tanh transpose unstack while xla_metadata_value xor""".split()  # noqa: SIM905
)
_FOLDED_SIZES = range(33, 257)
"""XLA splits a reduction of over 32 items into slow windows. Past 256, folding is long code."""


def _obstacles(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Yield the operations that a kernel cannot hold, at any depth."""
    for equation in jaxpr.eqns:
        if equation.primitive.name not in _EMITTABLE or is_large_reduction(equation):
            yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _obstacles(inner)


@functools.cache
def _tell(operation: str, place: str) -> None:
    """Warn of an obstacle, and only once for each."""
    warnings.warn(
        f"`{operation}` at {place} keeps the simulation from compiling to one CPU kernel. The "
        "results are the same, but several times slower to get",
        stacklevel=2,
    )


def _blame(obstacles: list[core.JaxprEqn]) -> None:
    """Tell of the first obstacle that a plug-in has called for, rather than this package."""
    for equation in obstacles:
        for frame in getattr(equation.source_info.traceback, "frames", []):
            if _PACKAGE in frame.file_name:
                break
            if not any(folder in frame.file_name for folder in _LIBRARIES):
                _tell(equation.primitive.name, f"{frame.file_name}, line {frame.line_num},")
                return


def _marked(outputs: list[Array]) -> list[Array]:
    """Mark the call that made these outputs as one kernel."""
    attributes = {"xla_cpu_small_call": "true", "inlineable": "false"}
    return [*set_xla_metadata(outputs[:1], **attributes), *outputs[1:]]


def one_kernel(compute: Callable[[], T]) -> T:
    """Return the result of `compute` from one CPU kernel that holds all its loops, if XLA can.

    By default every operation in a loop is dispatched as a kernel of its own, which costs more
    than the arithmetic on a few dozen numbers. XLA merges only tiny loops by itself, and marks
    them with the attribute that is set here. Unlike `XLA_FLAGS`, the attribute works after the
    backend has started and leaves the user's other programs alone.

    Within a kernel, this makes XLA store a result instead of computing it again for each use,
    which `optimization_barrier` does only from JAX 0.12. `vmap` would bring in scatters, so a
    kernel that callers can batch must sit inside `sequential_vmap`.
    """
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    traced = in_plain_forms(traced)

    def evaluate(inputs: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, inputs)

    def blank(_: list[Array]) -> list[Array]:
        return [jnp.zeros(shape.shape, shape.dtype) for shape in jax.tree.leaves(shapes)]

    # XLA would split large operations over threads, which a kernel cannot start. It does not look
    # inside a conditional.
    @jax.jit
    def unsplit(always: Array, inputs: list[Array]) -> list[Array]:
        return lax.cond(always, evaluate, blank, inputs)

    obstacles = list(_obstacles(traced.jaxpr))
    if obstacles:
        _blame(obstacles)
        outputs = evaluate(traced.consts)
    else:
        # XLA aborts on a kernel with an unused argument, and its own simplifications leave some.
        # So an outer layer passes every one on, and the barrier keeps constants from moving in.
        outer = jax.jit(lambda *arguments: _marked(unsplit(*arguments)))
        outputs = _marked(outer(*lax.optimization_barrier((True, traced.consts))))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def largest(values: Array) -> Array:
    """Return the maximum of an integer vector. One of middling size is first folded into lanes."""
    if len(values) in _FOLDED_SIZES:
        # The last part overlaps the one before, which changes no maximum.
        starts = [*range(0, len(values) - WIDE_LANES, WIDE_LANES), len(values) - WIDE_LANES]
        values = functools.reduce(jnp.maximum, [values[i : i + WIDE_LANES] for i in starts])
    return values.max()


def bits(values: Array) -> Array:
    """Read floats as integers, which order positive values alike and reduce faster."""
    return lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}")
