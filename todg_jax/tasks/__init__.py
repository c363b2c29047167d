"""The model of whole tasks, in which each task has a size, cycles and a deadline, and ends as one.

A scenario with the key `tasks` uses this model. The names in `__all__` are its public interface.
"""

from todg_jax.tasks import model as _model  # noqa: F401 (Defining the model makes it known.)
from todg_jax.tasks.policies.base import DROP, FORWARD, MIGRATE, Policy
from todg_jax.tasks.policies.learned import Learned
from todg_jax.tasks.policies.rules import Backpressure, EarliestFinish, Local, Offload, Random

__all__ = [
    "DROP",
    "FORWARD",
    "MIGRATE",
    "Backpressure",
    "EarliestFinish",
    "Learned",
    "Local",
    "Offload",
    "Policy",
    "Random",
]
