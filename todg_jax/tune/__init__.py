"""`tune` as a function, and in `__main__` as a command.

The top package imports this one and then binds its name to the function. Python binds a
subpackage's name only when it first loads it, so the function stays.
"""

from todg_jax.fluid.tuning import tune

__all__ = ["tune"]
