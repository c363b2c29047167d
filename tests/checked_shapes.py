"""Trace runs of the fluid model while the shapes in its annotations are checked.

This is a script, because jaxtyping's hook must be installed before the package is imported. A shape
is known as soon as a run is traced, so nothing is compiled.
"""

import functools
import typing

import jax
import jaxtyping
import pytest
from beartype import beartype
from beartype.door import die_if_unbearable
from beartype.roar import BeartypeDoorHintViolation

PACKAGES = ["fluid", "world", "matching", "backends.serial", "backends.batched.backend"]
"""Warp compiles its kernel from the source text, so that module cannot be rewritten."""
STAGED = ["todg_jax.fluid.result", "todg_jax.fluid.record"]
"""Their classes are built in stages, and have the written shapes only when a user gets them."""


def has_shape(hint):
    if isinstance(hint, type) and issubclass(hint, jaxtyping.AbstractArray):
        return True
    return any(map(has_shape, typing.get_args(hint)))


def checked(function):
    """Check the annotations that have shapes. The others are left to mypy."""
    if function.__module__ in STAGED:
        return function
    hints = function.__annotations__.items()
    function.__annotations__ = {name: hint for name, hint in hints if has_shape(hint)}
    return beartype(function)


def check_fields(record):
    """Check the fields of nested named tuples, which the hook does not look into."""
    for name, hint in getattr(type(record), "__annotations__", {}).items():
        if has_shape(hint):
            die_if_unbearable(getattr(record, name), hint, exception_prefix=f"{name}: ")
        elif isinstance(getattr(record, name, None), tuple):
            check_fields(getattr(record, name))


def main():
    packages = [f"todg_jax.{name}" for name in PACKAGES]
    jaxtyping.install_import_hook(packages, "checked_shapes.checked")
    from worlds import LYDROO, small

    import todg_jax as todg
    from todg_jax.matching.result import Matching

    class Fields(todg.Measure):
        def sample(self, slot):
            with jaxtyping.jaxtyped("context"):
                check_fields(slot)
            return 0.0

    def trace(scenario, policy, **options):
        options |= {"slots": 9, "percentiles": True, "measures": [Fields()]}
        jax.eval_shape(functools.partial(todg.simulate, scenario, policy, **options))

    phones = small(local=LYDROO, transmit_power=0.1, power_budget=0.2)
    trace(small(), todg.TODG(), backend="serial")
    trace(phones, todg.Deadline(9), backend="serial", matcher="hungarian")
    trace(phones, todg.EnergyAware(), backend="batched", matcher="distributed")

    # Both kinds of check can fail.
    table = jax.numpy.zeros((2, 2), int)
    with pytest.raises(jaxtyping.TypeCheckError):
        Matching.of(table)
    with pytest.raises(BeartypeDoorHintViolation, match="has 2 dimensions"):
        check_fields(Matching(table, None, None, None))


if __name__ == "__main__":
    main()
