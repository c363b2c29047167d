"""`sweep` as a function, and in `__main__` as a command, in the same way as `tune`."""

import sys

from todg_jax.sweeps.results import Results

__all__ = ["sweep"]


def sweep(**keys: object) -> Results:
    """Simulate every combination of some settings, and store tables and plots of the results.

    If `out` already holds the sweep or a part of it, only the missing runs are computed.

    Args:
        keys: Those of `python -m todg_jax.sweep`, which docs/reference/options.md lists. A list,
            tuple, range or array is swept. `policy`, `scenario`, `matcher` and `measures` also take
            classes, objects and functions. Keys inside a policy or a scenario are swept by `axes`,
            as in `axes={"scenario.devices": [30, 45]}`. `policy={"Proposed": mine}` names a policy,
            and a list of objects under one name is one curve.

    Returns:
        The finished sweep, as `load` opens it.

    >>> import tempfile
    >>> import todg_jax as todg
    >>> small = {"base": "paper", "devices": 9, "channels": 4, "servers": 2}
    >>> keys = {"epsilon": [5, 10], "delta": 1, "zeta": 0.1, "slots": 50, "seeds": 3}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     stored = todg.sweep(scenario=small, **keys, out=folder)
    ...     again = todg.load(folder)
    ...     table = stored.table(f"{folder}/utility.md", "utility")
    >>> stored.summary["epsilon"].tolist(), len(again.runs)
    ([5, 10], 6)
    >>> stored.compare("utility", epsilon=5)["against"].tolist()
    ['todg, epsilon 5']
    >>> table.splitlines()[0].split()
    ['|', 'Policy', '|', 'ε', '|', 'Utility', '|']
    """
    from todg_jax.config import request as config
    from todg_jax.sweeps import sweeping

    finished = sweeping.run(config.from_keywords("sweep", keys))
    print(finished.outcome, file=sys.stderr)
    return finished.stored
