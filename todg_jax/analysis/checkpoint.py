"""A training in a file, and whether a call may go on from it."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from todg_jax._types import Tree
from todg_jax.core import policy_file as stored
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
    memory: list[np.ndarray]
    """The optimiser's."""
    history: np.ndarray


def optimizer_digest(optimizer: "optax.GradientTransformation", size: int) -> str:
    """An optimiser's hyperparameters are in its first state, or in the program of its update."""
    vector = np.zeros(size)
    state = optimizer.init(vector)
    # A new function has no trace from before a constant was changed.
    update = jax.jit(lambda *arguments: optimizer.update(*arguments))
    program = update.trace(vector, state, vector).lower(lowering_platforms=("cpu",))
    return digest(program.as_text(), tree_digest(state))


def constants_of(objective: Callable, earlier: Mapping[str, str]) -> dict[str, str]:
    """What the objective reads, given what it read before its first calls.

    A value that those calls changed, such as a log or a cache, is no constant.
    """
    reads = reads_of(objective)
    changed = [name for name in reads if reads[name] != earlier.get(name)]
    within = tuple(f"{name}." for name in changed)
    return {name: reads[name] for name in reads if not f"{name}.".startswith(within)}


def _change(earlier: Tree, value: Tree) -> str | None:
    """None if a setting is as it was. Otherwise what can be said of its change."""
    if isinstance(earlier, dict) and isinstance(value, dict):
        changed = [name for name in value if earlier.get(name, value[name]) != value[name]]
        return f" (its {changed[0]} has changed)" if changed else None
    return None if earlier == value else ""


def resumed(path: Path, first: Progress, overwrite: bool) -> Progress:
    """The training in a file, which must be the same as this one, or else this one."""
    if overwrite or not path.exists():
        return first
    try:
        file = stored.read(path)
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
        change = _change(earlier.settings[key], value)
        if change is not None:
            raise ValueError(f"{path} holds a training with another {key}{change}; {_REMEDY}")
    return earlier
