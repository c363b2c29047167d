"""A user's policy as a run calls it, so that a mistake is reported by its method's name.

The kinds and shapes of its answers are checked while a run is traced, which costs the run nothing.
Its numbers can be looked at only in a slot that is played with plain values.
"""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from todg_jax._checks import is_traced
from todg_jax._text import described
from todg_jax._tracing import is_real
from todg_jax._types import Tree
from todg_jax.core.policy import BasePolicy
from todg_jax.core.spelling import is_built_in, usage_of

HOW_TO_LOOK = "To print the values, call simulate inside `with jax.disable_jit():`"
_NAN_CAUSES = "0 / 0, inf - inf, 0 * inf, and the log or root of a negative number give NaN"


def is_numeric(value: object) -> bool:
    """Tell whether a value is an array of numbers, or a single one."""
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufc"
    return isinstance(value, jax.Array | bool | int | float | complex)


def named_leaves(name: str, tree: Tree) -> Iterator[tuple[str, Any]]:
    """Yield each leaf of a pytree under the expression that reads it, such as `state['mean']`."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        yield name + jax.tree_util.keystr(path), leaf


def first_nan(name: str, tree: Tree, is_odd: Callable = np.isnan) -> str | None:
    """Return the expression for the first NaN, or other odd float, in a pytree of plain values."""
    for leaf_name, leaf in named_leaves(name, tree):
        values = jnp.asarray(leaf)
        if is_real(values) and is_odd(values).any():
            if not values.ndim:
                return leaf_name
            return f"{leaf_name}{np.argwhere(is_odd(values))[0].tolist()}"
    return None


def _accepts(function: Callable, arguments: tuple) -> bool:
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        return False
    return True


def _note(title: str, given: dict[str, Any], error: Exception) -> str:
    """Show what a method was given, which is what most errors in it are about."""
    lines = [f"{title} was given:"]
    for name, value in given.items():
        lines.append(f"  {name}: {described(value)}")
        if name == "state" and value is None:
            lines[-1] += ", since no init has returned one"
    if "Tracer" in str(error):
        lines.append(f"A tracer stands for an array while a run is compiled. {HOW_TO_LOOK}")
    return "\n".join(lines)


class Examined:
    """The checks that all models share. Each has a subclass with the rest of its protocol."""

    def __init__(self, policy: BasePolicy) -> None:
        self._policy = policy
        self.findings: list[str] = []
        """The bad numbers that the policy has given. Some are harmless, so none is raised here."""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._policy, name)

    def title(self, method: str) -> str:
        """Name one of the policy's methods."""
        return f"{type(self._policy).__name__}.{method}"

    def ask(self, method: str, *arguments: Any) -> Any:
        """Call a method. An error in it gains a note on what the method was given."""
        function = getattr(self._policy, method)
        if not callable(function):
            raise ValueError(
                f"{self.title(method)} is a field, and hides the method of that name; rename it"
            )
        try:
            return function(*arguments)
        except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
            usage = usage_of(type(self._policy), method)
            if not _accepts(function, arguments):
                raise ValueError(
                    f"{self.title(method)} takes the wrong arguments; write "
                    f"`def {method}(self, {', '.join(usage)})`"
                ) from None
            if not is_built_in(function):
                given = dict(zip(usage, arguments, strict=True))
                error.add_note(_note(self.title(method), given, error))
            raise

    def wrong_answer(self, method: str, answer: object, wanted: str) -> ValueError:
        """Return the error for an answer of the wrong kind."""
        if answer is None:
            return ValueError(f"{self.title(method)} returned nothing; it must return {wanted}")
        return ValueError(f"{self.title(method)} must return {wanted}, got {described(answer)}")

    def array(self, method: str, answer: Any, wanted: str) -> Array:
        """Require an answer of which JAX can make an array."""
        parts = jax.tree.leaves(answer)
        if parts and all(map(is_numeric, parts)):
            try:
                return jnp.asarray(answer)
            except (TypeError, ValueError):
                pass
        raise self.wrong_answer(method, answer, wanted)

    def indices(self, method: str, answer: Any, devices: int) -> Array:
        """Require a whole number for each device."""
        wanted = f"integers of shape ({devices},), one for each device"
        indices = self.array(method, answer, wanted)
        if indices.shape != (devices,):
            raise self.wrong_answer(method, answer, wanted)
        if not jnp.issubdtype(indices.dtype, jnp.integer):
            raise self.wrong_answer(method, answer, f"{wanted} (.astype(int) makes them)")
        return indices

    def note_nan(self, method: str, name: str, answer: Tree, seen: Any) -> None:
        """Keep a finding if an answer in plain values holds a NaN."""
        if is_traced((seen.slot, answer)):
            return
        place = first_nan(name, answer)
        if place:
            self.findings.append(
                f"{self.title(method)} gave NaN for {place} in slot {seen.slot}; {_NAN_CAUSES}"
            )

    def finite_weight(self, weight: Array, seen: Any, counts: Any = True, **given: Array) -> Array:
        """Turn a weight of inf, which no matcher can compare, into a NaN, which a run reports.

        A finding is kept for the first device that `counts`, with its entries of the `given`.
        """
        self.note_weight(weight, seen, ~(weight < jnp.inf) & counts, given)
        return jnp.where(weight < jnp.inf, weight, jnp.nan)

    def note_weight(self, weight: Array, seen: Any, bad: Array, given: dict[str, Array]) -> None:
        """Keep a finding for the first `bad` weight, if these are plain values."""
        if is_traced((seen.slot, bad)) or not np.any(bad):
            return
        device = np.argmax(bad)
        entries = {name: np.broadcast_to(x, bad.shape)[device] for name, x in given.items()}
        context = " and ".join(f"{name} was {value:g}" for name, value in entries.items())
        value = "NaN"
        remedy = _NAN_CAUSES
        if np.isinf(weight)[device]:
            value = "inf"
            remedy = "a weight cannot be infinite, so guard any division by 0 and any overflow"
        self.findings.append(
            f"{self.title('weight')} gave {value} for device {device} in slot {seen.slot}, where "
            f"{context}; {remedy}"
        )

    def init(self, network: Any) -> Tree:
        state = self.ask("init", network)
        self._require_arrays("init", state)
        return jax.tree.map(jnp.asarray, state)

    def update(self, state: Tree, seen: Any, *others: Any) -> Tree:
        # The method gets containers of its own, since it may change a dictionary in place.
        following = self.ask("update", jax.tree.map(lambda leaf: leaf, state), seen, *others)
        self._require_same_structure(state, following)
        self._require_arrays("update", following)
        pairs = zip(named_leaves("state", state), jax.tree.leaves(following), strict=True)
        for (name, old), new in pairs:
            self._require_same_type(name, old, new)
            # A NaN that was there already may be the policy's own mark for "nothing yet".
            if not is_traced((seen.slot, old)) and not first_nan(name, old):
                self.note_nan("update", name, new, seen)
        return jax.tree.map(jnp.asarray, following)

    def _require_arrays(self, method: str, state: Tree) -> None:
        for name, leaf in named_leaves("state", state):
            if not is_numeric(leaf):
                raise ValueError(
                    f"{self.title(method)} gave {described(leaf)} for {name}; a state is an array, "
                    "or a tuple or dictionary of arrays, and anything else belongs in a field"
                )

    def _require_same_structure(self, state: Tree, following: Tree) -> None:
        structure: Tree = jax.tree.structure(state)
        if structure == jax.tree.structure(following):
            return
        if following is None:
            raise self.wrong_answer("update", None, "the next state")
        if state is None:
            raise ValueError(
                f"{self.title('update')} returned a state, but there is none to follow; define "
                "`init(self, network)`, and return the first state from it"
            )
        raise ValueError(
            f"{self.title('update')} must return a state of the structure that init gave, "
            f"{described(state)}, got {described(following)}"
        )

    def _require_same_type(self, name: str, old: Array, new: Array) -> None:
        before = jax.typeof(old)
        after = jax.typeof(new)
        # A plain Python number from `init` takes on the type that `update` gives it.
        widens = before.weak_type and jnp.result_type(old, new) == after.dtype
        if before.shape == after.shape and (before.dtype == after.dtype or widens):
            return
        raise ValueError(
            f"{self.title('update')} changed {name} from {described(old)} to {described(new)}; "
            "it must keep the shape and the dtype that init gave, so change one of the two methods"
        )
