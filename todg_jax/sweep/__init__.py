"""`sweep` as a function, and in `__main__` as a command, in the same way as `tune`."""

import sys

from todg_jax.sweeps.results import Results

__all__ = ["sweep"]


def sweep(**keys: object) -> Results:
    """Run a sweep, or finish or extend the one in `out`, and return what `load` does.

    The keys are those of `python -m todg_jax.sweep`, and a list, tuple, range or array is swept.
    `policy`, `scenario`, `matcher` and `measures` also take classes, objects and functions. Keys
    inside a policy or scenario are swept by `axes`, as in `axes={"scenario.devices": [30, 45]}`.
    """
    from todg_jax.config import request as config
    from todg_jax.sweeps import sweeping

    stored, outcome = sweeping.run(config.from_keywords("sweep", keys))
    print(outcome, file=sys.stderr)
    return stored
