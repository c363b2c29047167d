"""What stays the same throughout a run of whole tasks."""

from typing import NamedTuple

from todg_jax._types import Whole
from todg_jax.matching.matchers import Solve
from todg_jax.tasks.policies.base import Policy
from todg_jax.tasks.scenario import Network, TaskScenario


class Setting(NamedTuple):
    """The scenario, the policy and the clock of one run."""

    scenario: TaskScenario
    network: Network
    policy: Policy
    match: Solve
    slots: Whole
    """Tasks arrive in the slots before this one."""
    warmup: Whole
    """Tasks that arrive before this slot are not counted."""
