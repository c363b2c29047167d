"""One step of a training, by antithetic perturbations.

A step moves the policy's numbers both ways along some random directions, and runs each pair of
policies in the same new worlds. The directions, weighted by what their pairs gain, lead uphill.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from todg_jax.analysis import scoring
from todg_jax.analysis.checkpoint import Progress
from todg_jax.analysis.encoding import Encoding
from todg_jax.core.policy import BasePolicy
from todg_jax.core.result import BaseResult

if TYPE_CHECKING:
    import optax

_TRAINING_SEEDS = 2**31
"""Training draws its seeds from here on, where `simulate` has none. So every other run is fresh."""


class Plan(NamedTuple):
    """The arguments of `train` that say what each step tries."""

    directions: int
    seeds: int
    seed: int
    spread: float


class Search(NamedTuple):
    """All that stays the same from one step of a training to the next."""

    plan: Plan
    encoding: Encoding
    objective: scoring.Objective
    direction: int
    start: BaseResult
    """The result of the starting policy."""
    run: Callable[[Sequence[BasePolicy], Sequence[np.ndarray]], list[BaseResult]]
    """Runs each policy on its own seeds. A run that fails does not raise."""
    update: "optax.TransformUpdateFn"
    state_structure: jax.tree_util.PyTreeDef
    """That of the optimiser's state."""

    def following(self, progress: Progress) -> Progress:
        """Take one step."""
        directions, seeds, seed, spread = self.plan
        # The draws depend only on the step's number, so a resumed training takes the same steps.
        rng = np.random.default_rng([seed, len(progress.history)])
        noise = rng.standard_normal((directions, self.encoding.size))
        worlds = list(_TRAINING_SEEDS + rng.integers(2**31, size=(directions, seeds)))
        vectors = [*(progress.vector + spread * noise), *(progress.vector - spread * noise)]
        results = self.run([self.encoding.policy(vector) for vector in vectors], worlds + worlds)
        scores = np.array([scoring.scores(self.objective, result).mean() for result in results])
        if not np.isfinite(scores).any():
            results[0].check()
            raise ValueError("the objective is NaN or infinite for every perturbed policy")
        gains = self.direction * scoring.gains(scores)
        if scoring.is_built_in(self.objective, self.start):
            gains = scoring.without_starving(gains, results, self.start)
        # Dividing by the size of the gains frees the step of the objective's unit.
        uphill = gains @ noise / (np.linalg.norm(gains) * np.sqrt(directions) or 1)
        state = jax.tree.unflatten(self.state_structure, progress.memory)
        move, state = self.update(-uphill, state, progress.vector)
        return progress._replace(
            vector=progress.vector + np.asarray(move),
            memory=jax.tree.leaves(state),
            history=np.append(progress.history, scores[np.isfinite(scores)].mean()),
        )
