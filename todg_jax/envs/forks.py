"""Noticing a process that was forked while JAX was running, in which JAX would wait for ever.

A fork copies JAX's runtime without the threads that do its work.
"""

import os

_ran_before_fork = False
_threads_are_lost = False


def _before_fork() -> None:
    # JAX has no public way to ask this. Imported here, it cannot break the package if it moves.
    from jax._src.xla_bridge import backends_are_initialized

    global _ran_before_fork
    _ran_before_fork = backends_are_initialized()


def _in_child() -> None:
    global _threads_are_lost
    _threads_are_lost = _ran_before_fork


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def require_usable_jax() -> None:
    """Fail at once where a call of JAX would hang."""
    if _threads_are_lost:
        raise RuntimeError(
            "this process was forked from one that had already used JAX, so JAX would hang in it; "
            'start workers by spawn, as in AsyncVectorEnv(makers, context="spawn")'
        )
