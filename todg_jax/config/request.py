"""From files, the command line or Python values to one plain, resolved dictionary.

Every source is a layer of keys, and all are applied alike: the packaged defaults, the files of a
`defaults` list, the user's own file, and the overrides. Interpolations are resolved last.
"""

import argparse
import dataclasses
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from todg_jax._checks import one_of
from todg_jax.config import interpolation, models
from todg_jax.config.composition import Layer, compose, packaged
from todg_jax.config.keys import (
    GLOBBED,
    GROUPS,
    OBJECT,
    TRAINED,
    Config,
    dotted,
    from_python,
    listed,
    nested,
    parameters,
    without,
)
from todg_jax.config.overrides import (
    MOST_POINTS,
    Choices,
    Globbed,
    parse,
    require_readable,
    written,
)
from todg_jax.config.plugins import is_policy_of
from todg_jax.config.suggestions import refuse_key
from todg_jax.core import policy_file as stored
from todg_jax.core.policy import BasePolicy
from todg_jax.specs import keys as spec
from todg_jax.specs.bounds import require_bounded
from todg_jax.world.world import World

_SINGLE_NUMBERS = {
    "devices",
    "channels",
    "channels_per_server",
    "servers",
    "types",
    "slot",
    "alpha",
    "radius",
    "nearest",
}
"""Scenario keys at which a list can only mean a sweep. Elsewhere it gives values by type."""
_ALREADY_SO = re.compile(
    r"\+*hydra(\.mode=.*|\.job\.chdir=false|\.output_subdir=null|/\w+_logging=(none|disabled))",
    re.I,
)
"""Settings of Hydra's that ask for what every command does anyway."""


class Request(NamedTuple):
    """What a command was asked to do."""

    config: Config
    given: set[str]
    """The keys that the user has set, on the command line or in a file."""
    hydra: list[str]
    """Overrides of Hydra's own settings, such as the launcher."""
    places: Sequence[Path]
    """The folders of configs, with the user's first."""


def _stored_policy(path: Path) -> Config:
    """Return the keys of the policy in a file of weights."""
    file = stored.read(path)
    keys = {"name": path.stem, "_target_": file.target, TRAINED: str(path)}
    for key in parameters():
        if file.fields.get(key) is not None:
            keys[key] = from_python(file.decoded(file.fields[key]))
    return keys


def _named_option(group: str, name: str, folder: Path, places: Sequence[Path]) -> Config:
    """Return the keys of a scenario or policy that is given by a name, a file or a class's name."""
    path = folder / Path(name).expanduser()
    if group == "policy" and path.suffix.lower() == ".npz":
        return _stored_policy(path)
    if path.suffix.lower() not in spec.YAML_SUFFIXES:
        files = spec.yaml_files(group, places)
        if group == "policy" and "." in name and name not in files:
            return _option(group, {"_target_": name}, folder, places)
        path = files[one_of(group, name, files)]
    if group == "policy":
        return {"name": path.stem, **spec.read_keys(path)}
    return {"name": path.stem, **spec.load(path, Path.cwd())}


def _option(group: str, choice: object, folder: Path, places: Sequence[Path]) -> Config:
    """Return the keys of one scenario or policy, given by name, in place or as an object."""
    if group == "scenario" and isinstance(choice, World):
        return {"name": "custom", OBJECT: choice}
    if group == "policy" and isinstance(choice, BasePolicy):
        fields = [field.name for field in dataclasses.fields(choice) if field.init]
        choice = {"_target_": type(choice), **{name: getattr(choice, name) for name in fields}}
    if isinstance(choice, type):
        choice = {"_target_": choice}
    if not isinstance(choice, Mapping):
        return _named_option(group, str(choice), folder, places)
    if group == "policy":
        target = choice.get("_target_")
        return {"name": str(getattr(target, "__name__", target)).rpartition(".")[2], **choice}
    return {"name": "custom", **spec.with_base(choice, folder)}


def _names_policies(choice: object) -> bool:
    """Tell whether a value maps names to policies. The keys of one policy have a `_target_`."""
    if not isinstance(choice, Mapping) or not choice:
        return False
    return "_target_" not in choice and not isinstance(choice.get("name"), str)


def _with_names(named: Any, folder: Path, places: Sequence[Path]) -> Iterator[Config]:
    """Yield the keys of the policies in a mapping, each under its name there."""
    for name, value in named.items():
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"the name of a policy must be some text, got {name!r:.60}")
        choices = listed(list(value) if isinstance(value, tuple) else value)
        forms = BasePolicy | type | str | Path | Mapping
        if not choices or not all(isinstance(choice, forms) for choice in choices):
            raise ValueError(
                f"policy has no _target_, so {name!r} is taken for a name, but {value!r:.60} is "
                "no policy; add _target_, or give each name a policy"
            )
        for choice in choices:
            yield _option("policy", choice, folder, places) | {"name": name}


def _options(group: str, value: object, folder: Path, places: Sequence[Path]) -> list[Config]:
    """Return the keys of each scenario or policy that a value lists."""
    options = []
    choices = []
    for choice in listed(value):
        if group == "policy" and _names_policies(choice):
            found = list(_with_names(choice, folder, places))
        else:
            found = [_option(group, choice, folder, places)]
        options += found
        choices += [choice] * len(found)
    names = [option["name"] for option in options]
    for index, (choice, name) in enumerate(zip(choices, names, strict=True)):
        # Objects have no names of their own, so those of one class are numbered.
        if isinstance(choice, BasePolicy | World) and names.count(name) > 1:
            options[index]["name"] = f"{name}_{names[: index + 1].count(name)}"
    if isinstance(value, Globbed):
        return [option | {GLOBBED: True} for option in options]
    return options


def overlay(
    config: Config,
    changes: Mapping[str, Any],
    folder: Path,
    places: Sequence[Path] = (),
    extends: Collection[str] = (),
) -> Config:
    """Lay `changes` over `config`. Their keys may be dotted, and paths start from `folder`."""
    config = dict(config)
    places = places or [spec.conf_dir()]
    # Whole scenarios and policies come first, so that dotted keys change the ones chosen here.
    for key in sorted(changes, key=lambda key: (key not in GROUPS, "." in str(key))):
        value = changes[key]
        group, _, inner = str(key).partition(".")
        if group not in config:
            refuse_key(str(key), config)
        old = config[group]
        adds = key in extends and isinstance(value, Mapping) and "base" not in value
        if group in ("matcher", "where", "labels") and inner:
            config[group] = _with_entry(old, group, inner, value)
        elif group not in GROUPS:
            if key == "axes" and not isinstance(value, Mapping):
                raise ValueError(f"axes must be a mapping of keys to lists, got {value!r:.60}")
            if adds and isinstance(old, Mapping):
                value = {**old, **value}
            config[one_of("key", key, config)] = value
        elif adds:
            own = _option(group, value, folder, places)
            # Keys that only add to an option do not rename it.
            if not {"name", "_target_"} & set(value):
                del own["name"]
            config[group] = [spec.merge(option, own) for option in old]
        elif not inner:
            config[group] = _options(group, value, folder, places)
        elif inner == "_target_":
            targets = [{"_target_": name} for name in listed(value)]
            config[group] = _options(group, targets, folder, places)
        else:
            _set_inner(config, key, value, folder)
    return config


def _with_entry(old: object, group: str, inner: str, value: object) -> Config:
    """Return the mapping at the key `group`, which was `old`, with one entry set."""
    if group == "matcher" and isinstance(value, Choices):
        raise ValueError(
            f"{group}.{inner} takes one value; to compare several, list whole matchers"
        )
    # A matcher's dotted name is short for a mapping with that `_target_`.
    if isinstance(old, str):
        return {"_target_": old, inner: value}
    if isinstance(old, Mapping):
        return {**old, inner: value}
    return {inner: value}


def _set_inner(config: Config, key: str, value: object, folder: Path) -> None:
    """Set or sweep a key inside the scenario or the policy."""
    group, _, inner = key.partition(".")
    leaf = inner.rpartition(".")[2]
    single = group == "policy" or leaf in _SINGLE_NUMBERS or leaf.endswith("_scale")
    swept = isinstance(value, Choices) or (single and isinstance(value, list))
    value = spec.anchored(value, folder, leaf)
    if swept and "axes" not in config:
        raise ValueError(f"{key} takes one value here, got {value}")
    # A policy's key is always an axis, so that it goes only to the policies that have it.
    if swept or group == "policy":
        config["axes"] = {**config["axes"], key: listed(value)}
        return
    config[group] = [spec.merge(keys, nested(inner, value)) for keys in config[group]]
    if "axes" in config:
        config["axes"] = without(config["axes"], key)


def defaults(name: str) -> Config:
    """Read a packaged config, with its scenario and policy spelled out."""
    keys = packaged(name)
    return overlay(keys, {key: keys[key] for key in GROUPS if key in keys}, spec.conf_dir())


def for_its_model(name: str, config: Config, given: set[str]) -> Config:
    """Settle what depends on the scenarios' model: the policies, and the packaged parameters."""
    config = config | {"scenario": models.of_one_model(config)}
    model = models.model_for(config)
    policies = models.policies_for(config["policy"], model)
    names = [keys["name"] for keys in policies]
    is_default = names == [packaged(name)["policy"]] and not given & {"policy", "policy._target_"}
    if is_default and not is_policy_of(policies[0]["_target_"], model):
        if model.reporting.default_policy is None:
            raise ValueError(f"{model.name} has no default policy; add policy=my_module.Mine")
        policies = _options("policy", model.reporting.default_policy, Path(), [spec.conf_dir()])
        policies = models.policies_for(policies, model)
    # Another model's policy may have a field called epsilon, for which these defaults are no use.
    foreign = set(parameters()) - set(model.reporting.parameters) - given
    return config | dict.fromkeys(foreign) | {"policy": policies}


def completed(config: Config, given: set[str]) -> Config:
    """Complete a sweep's keys. Scenarios' deadlines apply, unless the user set what they choose."""
    config = for_its_model("sweep", config, given)
    reporting = models.model_for(config).reporting
    if "deadline" not in reporting.limits or given & {"deadline", *reporting.tuned}:
        return config
    stated = models.stated_deadlines(config)
    if stated and all(stated) and config["deadline"] is None:
        return config | {"deadline": "scenario"}
    return config


def _request(name: str, layers: list[Layer], hydra: list[str], places: Sequence[Path]) -> Request:
    """Lay some layers over the packaged config `name`, of which the last is the command line."""
    config = defaults(name)
    for keys, folder, extends in layers:
        config = overlay(config, interpolation.postponed(keys, folder), folder, places, extends)
    if "policy" in config:
        # The command line also outranks a value in a policy's own file.
        outranked = [key for key, value in layers[-1].keys.items() if value is not None]
        config["policy"] = [without(policy, *outranked) for policy in config["policy"]]
    # A user's defaults list can name packaged files, whose keys are not the user's own.
    given = {key for keys, folder, _ in layers if folder != spec.conf_dir() for key in keys}
    hydra = [text for text in hydra if not _ALREADY_SO.fullmatch(text.replace("'", ""))]
    if hydra and "executor" not in config:
        raise ValueError(f"{hydra[0]} applies only to sweeps")
    config = interpolation.resolved(config)
    if "policy" in config:
        config = for_its_model(name, config, given)
    elif "scenario" in config:
        config["scenario"] = models.of_one_model(config)
    return Request(config, given, hydra, places)


def _take_hydra_overrides(keys: Config) -> Iterator[str]:
    """Take Hydra's own settings out of a layer, in the syntax of the command line."""
    for key in [key for key in keys if re.match(r"hydra($|[./])", str(key))]:
        for name, value in dotted(key, keys.pop(key)):
            # A slash chooses a group, such as the launcher, by its bare name.
            if "/" not in name:
                value = written(value)
            # Hydra's schemas end at hydra.GROUP.KEY, and a deeper key must be added with ++.
            if name.count(".") > 2:
                name = f"++{name}"
            yield f"{name}={value}"


def _take_sweeper_params(keys: Config) -> list[str]:
    """Take `hydra.sweeper.params` out of a layer. They are overrides like the command line's."""
    section = keys
    for key in "hydra", "sweeper":
        section = section.get(key, {})
        if not isinstance(section, dict):
            return []
    return [f"{key}={values}" for key, values in dict(section.pop("params", None) or {}).items()]


def _keyword(key: str, value: object) -> object:
    """Return a keyword's plain value. Its size is checked before any range becomes a list."""
    if key in GROUPS:
        require_bounded(key, value)
        # Arrays inside a scenario or a policy are its data, and stay as they are.
        if isinstance(value, tuple):
            return list(value)
        return value
    if key == "axes" and isinstance(value, Mapping):
        for axis, values in value.items():
            require_bounded(str(axis), values, MOST_POINTS)
    else:
        require_bounded(key, value, MOST_POINTS)
    return from_python(value)


def from_keywords(name: str, keys: Mapping[str, object]) -> Request:
    """Apply the packaged config `name`, then a function's keyword arguments."""
    values = {key: _keyword(key, value) for key, value in keys.items()}
    hydra = list(_take_hydra_overrides(values))
    return _request(name, [Layer(values, Path.cwd())], hydra, [spec.conf_dir()])


def resolve(name: str, arguments: argparse.Namespace) -> Request:
    """Apply the packaged config `name`, then the user's file, then the command line."""
    path = spec.conf_dir() / f"{name}.yaml"
    own_places = []
    if arguments.config_dir:
        own_places.append(Path(arguments.config_dir).resolve())
        if not own_places[0].is_dir():
            raise ValueError(f"--config-dir {arguments.config_dir} is not a folder")
    has_own_file = arguments.config_path or arguments.config_name
    if has_own_file:
        own_places.append(Path(arguments.config_path or "").resolve())
        path = own_places[-1] / f"{(arguments.config_name or 'config').removesuffix('.yaml')}.yaml"
    places = [*own_places, spec.conf_dir()]

    texts = _by_purpose(arguments.overrides, packaged(name), own_places)
    layers: list[Layer] = []
    hydra: list[str] = []
    if has_own_file or texts["groups"]:
        layers, hydra = compose(path, texts["groups"], places)
    swept = []
    for layer in layers:
        swept += _take_sweeper_params(layer.keys)
        hydra += _take_hydra_overrides(layer.keys)
    changes = dict(parse(text, places) for text in swept + texts["keys"])
    return _request(name, [*layers, Layer(changes, Path.cwd())], hydra + texts["hydra"], places)


def _by_purpose(overrides: list[str], known: Config, places: list[Path]) -> dict[str, list[str]]:
    """Sort overrides into those of "hydra", the user's own "groups", and the command's "keys"."""
    texts: dict[str, list[str]] = {"hydra": [], "groups": [], "keys": []}
    for text in overrides:
        require_readable(text)
        key = text.lstrip("+~").partition("=")[0]
        if re.match("hydra[./]", key):
            texts["hydra"].append(text)
        elif key and key not in known and any((place / key).is_dir() for place in places):
            texts["groups"].append(text)
        else:
            texts["keys"].append(text)
    return texts
