"""Compiler options, which come and go between XLA's versions."""

import functools
from collections.abc import Callable

import jax

Options = tuple[tuple[str, str | int | bool], ...]


@functools.cache
def known(options: Options) -> dict[str, str | int | bool]:
    """Return those of some options that this XLA accepts."""
    empty = jax.jit(lambda: None).lower()

    def accepted(some: Options) -> bool:
        try:
            empty.compile(dict(some))  # type: ignore[arg-type]
        except jax.errors.JaxRuntimeError:
            return False
        return True

    # Each question is a compilation, so all the options are first tried together.
    if accepted(options):
        return dict(options)
    return dict(option for option in options if accepted((option,)))


@functools.cache
def jitted(function: Callable, static: int, options: Options) -> jax.stages.Wrapped:
    """Apply `jit` to a whole program, of which so many first arguments are `static`."""
    return jax.jit(function, static_argnums=range(static), compiler_options=known(options))
