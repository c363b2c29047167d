"""`${...}`, which OmegaConf resolves once every layer has been applied."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hydra.core.utils import setup_globals
from omegaconf import DictConfig, OmegaConf

from todg_jax.experiments.keys import GROUPS, Config, nested
from todg_jax.experiments.overrides import require_readable, short_errors
from todg_jax.specs.keys import anchored, merge

_SWEPT = "${todg_swept:}"


@dataclasses.dataclass(frozen=True)
class _Later:
    """An interpolation, with the folder that it starts from if it turns out to be a path."""

    text: str
    folder: Path

    def __repr__(self) -> str:
        return self.text


def postponed(value: Any, folder: Path) -> Any:
    """`value`, with its interpolations kept from being taken for file names."""
    if isinstance(value, Mapping):
        return {key: postponed(part, folder) for key, part in value.items()}
    if isinstance(value, list):
        return type(value)(postponed(part, folder) for part in value)
    return _Later(value, folder) if isinstance(value, str) and "${" in value else value


def _refuse_swept() -> None:
    raise ValueError("it names a swept key, which has no one value; run a sweep for each value")


def _as_text(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _as_text(part) for key, part in value.items()}
    if isinstance(value, list):
        return [_as_text(part) for part in value]
    return value.text if isinstance(value, _Later) else value


def _visible(config: Config) -> DictConfig:
    """What an interpolation can refer to: every key that has one value."""

    def single(value: Any) -> Any:
        return value if not isinstance(value, list) else value[0] if len(value) == 1 else _SWEPT

    keys = {key: single(value) for key, value in config.items()}
    for key, values in config.get("axes", {}).items():
        if isinstance(keys.get(key.partition(".")[0]), Mapping):
            keys = merge(keys, nested(key, single(values)))
    setup_globals()
    OmegaConf.register_new_resolver("todg_swept", _refuse_swept, replace=True)
    return OmegaConf.create(_as_text(keys), flags={"allow_objects": True})


def _resolved(value: Any, key: str, config: Config) -> Any:
    if isinstance(value, Mapping):
        inner = {part: f"{key}.{part}".removeprefix("axes.") for part in value}
        return {part: _resolved(value[part], inner[part], config) for part in value}
    if isinstance(value, list):
        return [_resolved(part, key, config) for part in value]
    if isinstance(value, str) and value == "???":
        raise ValueError(f"{key} is ???, and needs a value; add {key}=...")
    if not (isinstance(value, _Later) or (isinstance(value, str) and "${" in value)):
        return value
    require_readable(f"{key}={value}")
    section, _, leaf = key.rpartition(".")
    with short_errors(f"{key}={value}"):
        root = _visible(config)
        parent = OmegaConf.select(root, section, throw_on_resolution_failure=False)
        parent = parent if isinstance(parent, DictConfig) else root
        parent["_wanted_"] = str(value)
        found = parent["_wanted_"]
        found = OmegaConf.to_container(found, resolve=True) if OmegaConf.is_config(found) else found
    return anchored({leaf: found}, value.folder)[leaf] if isinstance(value, _Later) else found


def resolved(config: Config) -> Config:
    """Inside a scenario or a policy, `${scenario.KEY}` or `${policy.KEY}` is that one's own."""
    return {
        key: [_resolved(option, key, config | {key: [option]}) for option in value]
        if key in GROUPS
        else _resolved(value, key, config)
        for key, value in config.items()
    }
