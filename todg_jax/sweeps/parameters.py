"""Which keys of a sweep each policy takes. A policy's class says so, in `sweep_keys`."""

from todg_jax.config import plugins
from todg_jax.config.keys import MANUAL, RUN_KEYS, Config, parameters
from todg_jax.core.model import Model
from todg_jax.specs.section import Section


def offered_to(policy: Config, config: Config, model: Model) -> set[str]:
    """Return the parameters that have a value for a policy, from its own keys or the sweep's."""
    offered = {key for key in parameters() if policy.get(key, config[key]) is not None}
    if Section(policy, "policy.").flag(MANUAL):
        return offered - (set(model.reporting.limits) - set(policy))
    return offered


def chosen_by_limits(policy: Config, config: Config, model: Model) -> set[str]:
    """Return the parameters that a policy gives up once it is offered the sweep's limits."""
    kind = plugins.policy_class(policy, model)
    tunable = set(parameters()) - set(model.reporting.limits)
    return kind.sweep_keys(tunable) - kind.sweep_keys(tunable | offered_to(policy, config, model))


def taken_by(policy: Config, config: Config, model: Model) -> list[str]:
    """List the keys that a policy takes from the sweep."""
    kind = plugins.policy_class(policy, model)
    wanted = kind.sweep_keys(offered_to(policy, config, model))
    chosen = chosen_by_limits(policy, config, model)
    fields = [f"policy.{name}" for name in plugins.fields_of(kind) if name not in chosen]
    keys = [
        *(key for key in parameters() if key in wanted and key not in policy),
        *(key for key in config["axes"] if key in fields),
        *RUN_KEYS,
    ]
    # `policy.KEY` outranks the shared `KEY`.
    return [key for key in keys if f"policy.{key}" not in keys]
