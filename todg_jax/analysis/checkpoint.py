"""A training in a file, and whether a call may go on from it."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from todg_jax._types import Tree
from todg_jax.core import policy_file
from todg_jax.engine.fingerprint import digest, tree_digest
from todg_jax.engine.reads import reads_of

if TYPE_CHECKING:
    import optax

_REMEDY = "choose another out, or set overwrite"


class Progress(NamedTuple):
    """All that a training needs in order to go on."""

    settings: dict[str, Tree]
    """What the training is of, under the names by which an error tells of a change."""
    vector: np.ndarray
    """The policy's numbers, as its `Encoding` has them."""
    memory: list[np.ndarray]
    """The leaves of the optimiser's state."""
    history: np.ndarray
    """The mean objective in each step so far."""


def optimizer_digest(optimizer: "optax.GradientTransformation", size: int) -> str:
    """Hash an optimiser's hyperparameters: they are in its first state or its update's program."""
    vector = np.zeros(size)
    state = optimizer.init(vector)
    # A new function has no trace from before a constant was changed.
    update = jax.jit(lambda *arguments: optimizer.update(*arguments))
    program = update.trace(vector, state, vector).lower(lowering_platforms=("cpu",))
    return digest(program.as_text(), tree_digest(state))


def constants_of(objective: Callable, earlier: Mapping[str, str]) -> dict[str, str]:
    """Hash the constants that an objective reads, given all that it read before its first calls.

    A value that those calls changed, such as a log or a cache, is no constant, nor is any part.
    """
    reads = reads_of(objective)
    changed = tuple(f"{name}." for name in reads if reads[name] != earlier.get(name))
    return {name: reads[name] for name in reads if not f"{name}.".startswith(changed)}


def _require_same(path: Path, key: str, earlier: Tree, value: Tree) -> None:
    """Refuse a setting that has changed. Of a dictionary, only the parts that both have count."""
    refusal = f"{path} holds a training with another {key}"
    if isinstance(earlier, dict) and isinstance(value, dict):
        for name in value:
            if name in earlier and earlier[name] != value[name]:
                raise ValueError(f"{refusal} (its {name} has changed); {_REMEDY}")
    elif earlier != value:
        raise ValueError(f"{refusal}; {_REMEDY}")


def resumed(path: Path, first: Progress, overwrite: bool) -> Progress:
    """Return the training in a file, which must have the settings of `first`, or else `first`."""
    if overwrite or not path.exists():
        return first
    try:
        file = policy_file.read(path)
        earlier = Progress(**file.decoded(file.training))
        unknown = first.settings.keys() - earlier.settings.keys()
    except (ValueError, TypeError, KeyError, AttributeError):
        raise ValueError(f"{path} holds no training that can go on; {_REMEDY}") from None
    if unknown:
        raise ValueError(
            f"{path} holds a training of an earlier release, which stored too little to verify "
            f"that it is the same as this one; load_policy still opens it; {_REMEDY}"
        )
    for key, value in first.settings.items():
        _require_same(path, key, earlier.settings[key], value)
    return earlier
