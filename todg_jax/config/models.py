"""Which model a configuration is for, and what that settles of its other keys.

This is known only once all layers have been applied, since any of them can change the scenario.
"""

from todg_jax.config.keys import GLOBBED, OBJECT, Config, listed, without
from todg_jax.config.plugins import changed_keys, is_policy_of
from todg_jax.core.model import Model, model_for_keys, model_of
from todg_jax.world.world import World


def _scenario_model(keys: Config, config: Config) -> Model:
    """Return the model of one of a configuration's scenarios."""
    if isinstance(keys.get(OBJECT), World):
        return model_of(keys[OBJECT])
    swept = {key: listed(values) for key, values in config.get("axes", {}).items()}
    first = {key: swept[key][0] for key in swept if key.startswith("scenario.") and swept[key]}
    return model_for_keys(changed_keys(keys, first))


def model_for(config: Config) -> Model:
    """Return the model of a configuration's scenarios, which must all have the same."""
    names = {_scenario_model(keys, config): keys["name"] for keys in config["scenario"]}
    if len(names) > 1:
        each = " and ".join(f"{name} is one of {model.name}" for model, name in names.items())
        raise ValueError(f"scenario {each}; their measures differ, so run a sweep for each model")
    return next(iter(names), model_for_keys({}))


def of_one_model(config: Config) -> list[Config]:
    """Return the scenarios. Of those that a glob found in several models, keep the default's."""
    scenarios = config["scenario"]
    models = [_scenario_model(keys, config) for keys in scenarios]
    if len(set(models)) > 1:
        pairs = zip(scenarios, models, strict=True)
        scenarios = [keys for keys, model in pairs if GLOBBED not in keys or model.key is None]
    return [without(keys, GLOBBED) for keys in scenarios]


def policies_for(policies: list[Config], model: Model) -> list[Config]:
    """Settle the names that several models have, and drop what a glob found of other models."""
    kept = []
    for keys in policies:
        targets = keys.get("_target_")
        # A name such as `local` lists a class for each model.
        if isinstance(targets, list) and targets:
            fitting = (target for target in targets if is_policy_of(target, model))
            keys = keys | {"_target_": next(fitting, targets[0])}
        if GLOBBED not in keys or is_policy_of(keys.get("_target_"), model):
            kept.append(without(keys, GLOBBED))
    return kept


def stated_deadlines(config: Config) -> list[bool]:
    """Tell for each scenario, or each swept value of its deadline, whether it states one."""
    scenarios = config["scenario"]
    own = [getattr(keys.get(OBJECT), "deadline", keys.get("deadline")) for keys in scenarios]
    return [value is not None for value in listed(config["axes"].get("scenario.deadline", own))]
