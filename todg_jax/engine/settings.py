"""Carrying JAX's settings to the threads and processes that work for a caller.

A context such as `jax.enable_x64` holds only in the thread that has entered it. JAX has no public
list of its contexts, so this module reads its own.
"""

import contextlib
from collections.abc import Iterator

from jax._src import config

Settings = dict[str, object]
"""The values of some of JAX's settings, by name."""


def of_this_thread() -> Settings:
    """Return the settings that contexts have changed in this thread."""
    states = config.config_states.items()
    return {name: state.value for name, state in states if state.value != state.get_global()}


def for_another_process() -> Settings:
    """Return the settings that shape a program. Devices and caches are each machine's own."""
    names = {*config.trace_context_names(), "jax_default_prng_impl"} - {"jax_default_device"}
    return {name: state.value for name, state in config.config_states.items() if name in names}


@contextlib.contextmanager
def applied(settings: Settings) -> Iterator[None]:
    """Give this thread these settings, until the context ends."""
    with contextlib.ExitStack() as contexts:
        for name, value in settings.items():
            # A setting is unknown until the module of JAX that reads it has been imported.
            state = config.config_states.get(name)
            if state is not None and state.value != value:
                contexts.enter_context(state(value))
        yield
