"""From files, the command line or Python values to one plain, resolved dictionary.

Every source is a layer of keys, and all are applied alike: the packaged defaults, the files of a
`defaults` list, the user's own file, and the overrides. Interpolations are resolved last.
"""

import argparse
import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from todg_jax._checks import one_of
from todg_jax.experiments import interpolation
from todg_jax.experiments.composition import Layer, compose, packaged
from todg_jax.experiments.keys import (
    GROUPS,
    OBJECT,
    PARAMETERS,
    TRAINED,
    Config,
    dotted,
    from_python,
    listed,
    nested,
)
from todg_jax.experiments.overrides import MOST_POINTS, Choices, parse, require_readable, written
from todg_jax.policies import stored
from todg_jax.policies.base import Policy
from todg_jax.specs import keys as spec
from todg_jax.specs.bounds import require_bounded
from todg_jax.world.scenario import Scenario

_SINGLE_NUMBERS = {"devices", "channels", "servers", "types", "slot", "alpha", "radius"}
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


def _files(group: str, places: Sequence[Path]) -> dict[str, Path]:
    folders = [place / group for place in reversed(places)]
    return {file.stem: file for folder in folders for file in sorted(folder.glob("*.yaml"))}


def _option(group: str, choice: object, folder: Path, places: Sequence[Path]) -> Config:
    """The keys of one scenario or policy, given by name, by file, in place or as an object."""
    if group == "scenario" and isinstance(choice, Scenario):
        return {"name": "custom", OBJECT: choice}
    if group == "policy" and isinstance(choice, Policy):
        fields = [field.name for field in dataclasses.fields(choice) if field.init]
        choice = {"_target_": type(choice), **{name: getattr(choice, name) for name in fields}}
    if isinstance(choice, type):
        choice = {"_target_": choice}
    if not isinstance(choice, Mapping):
        path = folder / Path(str(choice)).expanduser()
        if group == "policy" and path.suffix.lower() == ".npz":
            file = stored.read(path)
            fixed = {key: file.fields[key] for key in PARAMETERS if key in file.fields}
            fixed = {key: from_python(file.decoded(x)) for key, x in fixed.items() if x is not None}
            return {"name": path.stem, "_target_": file.target, TRAINED: str(path), **fixed}
        if path.suffix.lower() not in (".yaml", ".yml"):
            files = _files(group, places)
            if group == "policy" and "." in str(choice) and choice not in files:
                return _option(group, {"_target_": choice}, folder, places)
            path = files[one_of(group, str(choice), files)]
        return {
            "name": path.stem,
            **(spec.load(path) if group == "scenario" else spec.read_keys(path)),
        }
    if group == "policy":
        target = choice.get("_target_")
        return {"name": str(getattr(target, "__name__", target)).rpartition(".")[2], **choice}
    return {"name": "custom", **spec.with_base(choice, folder)}


def _options(group: str, value: object, folder: Path, places: Sequence[Path]) -> list[Config]:
    """Objects have no names of their own, so those of one class are numbered."""
    options = [_option(group, choice, folder, places) for choice in listed(value)]
    names = [option["name"] for option in options]
    for index, (choice, name) in enumerate(zip(listed(value), names, strict=True)):
        if isinstance(choice, Policy | Scenario) and names.count(name) > 1:
            options[index]["name"] = f"{name}_{names[: index + 1].count(name)}"
    return options


def overlay(
    config: Config,
    changes: Mapping[str, Any],
    folder: Path,
    places: Sequence[Path] = (),
    extends: Collection[str] = (),
) -> Config:
    """`config` with `changes`, whose keys may be dotted and whose paths start from `folder`."""
    config, places = dict(config), places or [spec.conf_dir()]
    for key in sorted(changes, key=lambda key: (key not in GROUPS, "." in str(key))):
        value, (group, _, inner) = changes[key], str(key).partition(".")
        old = config[one_of("key", group, config)]
        adds = key in extends and isinstance(value, Mapping) and "base" not in value
        if group in ("matcher", "where") and inner:
            if group == "matcher" and isinstance(value, Choices):
                raise ValueError(f"{key} takes one value; to compare several, list whole matchers")
            known = {"_target_": old} if isinstance(old, str) else old
            config[group] = {**(known if isinstance(known, Mapping) else {}), inner: value}
        elif group not in GROUPS:
            if key == "axes" and not isinstance(value, Mapping):
                raise ValueError(f"axes must be a mapping of keys to lists, got {value!r:.60}")
            merged = {**old, **value} if adds and isinstance(old, Mapping) else value
            config[one_of("key", key, config)] = merged
        elif adds:
            own = _option(group, value, folder, places)
            if not {"name", "_target_"} & set(value):
                del own["name"]
            config[group] = [spec.merge(option, own) for option in old]
        elif not inner:
            config[group] = _options(group, value, folder, places)
        elif inner == "_target_":
            config[group] = _options(
                group, [{inner: name} for name in listed(value)], folder, places
            )
        else:
            config = _set_inner(config, key, value, folder)
    return config


def _set_inner(config: Config, key: str, value: object, folder: Path) -> Config:
    """Set or sweep a key inside the scenario or the policy."""
    group, _, inner = key.partition(".")
    leaf = inner.rpartition(".")[2]
    single = group == "policy" or leaf in _SINGLE_NUMBERS or leaf.endswith("_scale")
    swept = isinstance(value, Choices) or (single and isinstance(value, list))
    value = spec.anchored({leaf: value}, folder)[leaf]
    if swept and "axes" not in config:
        raise ValueError(f"{key} takes one value here, got {value}")
    if swept or group == "policy":
        return {**config, "axes": {**config["axes"], key: listed(value)}}
    config = {**config, group: [spec.merge(keys, nested(inner, value)) for keys in config[group]]}
    if "axes" in config:
        config["axes"] = {axis: values for axis, values in config["axes"].items() if axis != key}
    return config


def defaults(name: str) -> Config:
    """A packaged config, resolved."""
    keys = packaged(name)
    return overlay(keys, {key: keys[key] for key in GROUPS if key in keys}, spec.conf_dir())


def stated_deadlines(config: Config) -> list[bool]:
    """For each scenario, or each swept value of its deadline, whether it states one."""
    own = [
        getattr(keys.get(OBJECT), "deadline", keys.get("deadline")) for keys in config["scenario"]
    ]
    return [value is not None for value in listed(config["axes"].get("scenario.deadline", own))]


def with_scenario_deadlines(config: Config, given: set[str]) -> Config:
    """Use the scenarios' own deadlines, unless the user has set what they would choose."""
    stated = stated_deadlines(config)
    free = config["deadline"] is None and not given & {"epsilon", "zeta", "deadline"}
    return {**config, "deadline": "scenario"} if stated and all(stated) and free else config


def _request(name: str, layers: list[Layer], hydra: list[str], places: Sequence[Path]) -> Request:
    """The last layer is the command line, which also outranks a value in a policy's own file."""
    config = defaults(name)
    for keys, folder, extends in layers:
        config = overlay(config, interpolation.postponed(keys, folder), folder, places, extends)
    if "policy" in config:
        config["policy"] = [
            {key: value for key, value in policy.items() if layers[-1].keys.get(key) is None}
            for policy in config["policy"]
        ]
    given = {key for keys, folder, _ in layers if folder != spec.conf_dir() for key in keys}
    hydra = [text for text in hydra if not _ALREADY_SO.fullmatch(text.replace("'", ""))]
    if hydra and "executor" not in config:
        raise ValueError(f"{hydra[0]} applies only to sweeps")
    return Request(interpolation.resolved(config), given, hydra, places)


def _hydra_overrides(keys: Config) -> list[str]:
    """Take Hydra's own settings out of a layer, in the syntax of the command line."""
    own = [key for key in keys if re.match(r"hydra($|[./])", str(key))]
    return [
        f"{'++' * (name.count('.') > 2)}{name}={value if '/' in name else written(value)}"
        for key in own
        for name, value in dotted(key, keys.pop(key))
    ]


def _option_values(value: object) -> object:
    """Arrays inside a scenario or a policy are its data, and stay as they are."""
    return list(value) if isinstance(value, tuple) else value


def _require_bounded(key: str, value: object) -> None:
    """Refuse a keyword before its ranges and arrays are turned into lists."""
    if key in GROUPS:
        require_bounded(key, value)
    elif key == "axes" and isinstance(value, Mapping):
        for axis, values in value.items():
            require_bounded(str(axis), values, MOST_POINTS)
    else:
        require_bounded(key, value, MOST_POINTS)


def from_keywords(name: str, keys: Mapping[str, object]) -> Request:
    """The packaged config `name`, then a function's keyword arguments."""
    for key, value in keys.items():
        _require_bounded(key, value)
    values = {
        key: _option_values(value) if key in GROUPS else from_python(value)
        for key, value in keys.items()
    }
    hydra = _hydra_overrides(values)
    return _request(name, [Layer(values, Path.cwd())], hydra, [spec.conf_dir()])


def resolve(name: str, arguments: argparse.Namespace) -> Request:
    """The packaged config `name`, then the user's file, then the command line."""
    here, path, places = Path.cwd(), spec.conf_dir() / f"{name}.yaml", [spec.conf_dir()]
    if arguments.config_dir:
        places.insert(0, (here / arguments.config_dir).resolve())
        if not places[0].is_dir():
            raise ValueError(f"--config-dir {arguments.config_dir} is not a folder")
    if own_file := arguments.config_path or arguments.config_name:
        folder = (here / (arguments.config_path or "")).resolve()
        path = folder / f"{(arguments.config_name or 'config').removesuffix('.yaml')}.yaml"
        places.insert(-1, folder)

    texts: dict[str, list[str]] = {"hydra": [], "groups": [], "keys": []}
    known = packaged(name)
    for text in arguments.overrides:
        require_readable(text)
        key = text.lstrip("+~").partition("=")[0]
        is_group = key not in known and key and any((place / key).is_dir() for place in places[:-1])
        texts["hydra" if re.match("hydra[./]", key) else "groups" if is_group else "keys"].append(
            text
        )

    composed = own_file or texts["groups"]
    layers, hydra = compose(path, texts["groups"], places) if composed else ([], [])
    swept = []
    for layer in layers:
        section = layer.keys.get("hydra")
        sweeper = section.get("sweeper") if isinstance(section, dict) else None
        params = sweeper.pop("params", None) if isinstance(sweeper, dict) else None
        swept += [f"{key}={values}" for key, values in dict(params or {}).items()]
        hydra += _hydra_overrides(layer.keys)
    changes = dict(
        parse(text, lambda key: sorted(_files(key, places))) for text in swept + texts["keys"]
    )
    return _request(name, [*layers, Layer(changes, here)], hydra + texts["hydra"], places)
