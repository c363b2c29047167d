"""Runs as part of a caller's program, as under `jit` or `vmap`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from todg_jax._tracing import as_arrays
from todg_jax._types import Tree
from todg_jax.backends.serial.backend import Serial
from todg_jax.core.job import Clock, Inputs, Job, Program
from todg_jax.core.result import BaseResult
from todg_jax.engine import choice, cost, devices, settings, trial
from todg_jax.engine.choice import Backend
from todg_jax.engine.cores import one_run
from todg_jax.engine.memory import require_memory
from todg_jax.engine.run import run


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _inside(
    program: Program, clock: Clock, backend: Backend, inputs: Inputs, seeds: Array
) -> BaseResult:
    """Run some seeds in the backend's way: one after another, or all in lock step."""
    clock = Clock(*map(jnp.int32, clock))
    if isinstance(backend, Serial):
        # A caller's `vmap` becomes a loop too, because it would bring scatters into the kernel.
        one = jax.custom_batching.sequential_vmap(functools.partial(one_run, program, backend))
        return lax.map(lambda seed: one(inputs, seed, clock), seeds)
    return backend.map(lambda seed: run(program, backend, inputs, seed, clock), seeds)


def _staged(job: Job, backend: Backend) -> BaseResult:
    require_memory(job, backend)
    return _inside(job.program, job.clock, backend, as_arrays(job.inputs), job.seeds)


def in_program(job: Job, name: str) -> BaseResult:
    """Add a job's runs to the program being traced, on that program's own device."""
    return choice.staged(name, functools.partial(_staged, job))


def in_gpu_program(job: Job, name: str) -> BaseResult:
    """Add a job's runs to a GPU's program, which calls back to the CPU for those that belong there.

    One run takes a GPU about 40 times as long as it takes a core.
    """

    def for_copies(copies: int, inputs: Inputs, seeds: Array) -> BaseResult:
        traced_job = job._replace(inputs=inputs, seeds=seeds)
        backend = _backend_in_gpu_program(job, name, copies)
        if isinstance(backend, Serial):
            return _called_back(traced_job)
        return _staged(traced_job, backend)

    def on_gpu() -> BaseResult:
        return _counting_copies(for_copies)(as_arrays(job.inputs), job.seeds)

    if name == "batched":
        return for_copies(1, job.inputs, jnp.asarray(job.seeds))
    return lax.platform_dependent(cpu=lambda: _staged(job, Serial()), default=on_gpu)


def _backend_in_gpu_program(job: Job, name: str, copies: int) -> Backend:
    """Choose between one core and one GPU, which is all that a caller's program has.

    Such a program is often run again, so the time to compile it is left out.
    """
    if name == "serial":
        return Serial()
    cards = devices.default_devices()[:1]
    if name == "auto":
        hoped = trial.forms(cards)[0]
        on_card = cost.batch_seconds([job], hoped, copies * len(job.seeds), cards[0])
        if copies * cost.seconds_on_cores([job], threads=1) < on_card:
            return Serial()
    return trial.best_form(cards) or Serial()


def _counting_copies(function: Callable[..., Tree], copies: int = 1) -> Callable[..., Tree]:
    """Give a function, as its first argument, the number of copies that `vmap`s make of it.

    That is not known when the function is first traced, so each `vmap` traces it again.
    """
    counted = jax.custom_batching.custom_vmap(lambda *arguments: function(copies, *arguments))

    @counted.def_vmap
    def under_vmap(size: int, batched: list, *arguments: Tree) -> tuple[Tree, Tree]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))

        def mapped(copies: int, *arguments: Tree) -> Tree:
            return jax.vmap(functools.partial(function, copies), axes)(*arguments)

        outputs = _counting_copies(mapped, copies * size)(*arguments)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return counted


def _called_back(job: Job) -> BaseResult:
    """Have the host compute a job's runs, with the settings under which they are traced."""
    if jax.enable_x64.value != jax.enable_x64.get_global():
        # JAX converts a callback's numbers outside of any context, and would round them.
        return _staged(job, Serial())
    require_memory(job, Serial())
    compute = functools.partial(_inside, job.program, job.clock, Serial())
    callers = settings.for_another_process()

    def on_host(inputs: Inputs, seeds: Array) -> BaseResult:
        with settings.applied(callers):
            return compute(inputs, seeds)

    arguments = as_arrays(job.inputs), job.seeds
    shapes = jax.eval_shape(compute, *arguments)
    return jax.pure_callback(on_host, shapes, *arguments, vmap_method="sequential")
