"""Refusing a scenario that a tool of the fluid model cannot take."""

from todg_jax._checks import is_traced
from todg_jax.core.model import model_of
from todg_jax.fluid.scenario import Scenario
from todg_jax.world.world import World


def require_fluid(tool: str, scenario: object, reason: str, *others: object) -> None:
    """Require a fluid scenario and `others` that are not traced. `reason` ends with a remedy."""
    if isinstance(scenario, World) and not isinstance(scenario, Scenario):
        raise ValueError(f"{tool} does not work for {model_of(scenario).name}, since {reason}")
    if not isinstance(scenario, Scenario) or is_traced((scenario, others)):
        raise ValueError(f"{tool} needs a Scenario, and cannot run under jit, vmap or grad")
