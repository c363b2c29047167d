"""Interpolations such as `${slots}`, which are resolved once every layer has been applied."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hydra.core.utils import setup_globals
from omegaconf import DictConfig, OmegaConf

from todg_jax.config.keys import GROUPS, Config, listed, nested
from todg_jax.config.overrides import require_readable, short_errors
from todg_jax.specs.keys import anchored, map_values, merge

_SWEPT = "${todg_swept:}"


@dataclasses.dataclass(frozen=True)
class _Later:
    """An interpolation, with the folder that it starts from if it turns out to be a path."""

    text: str
    folder: Path

    def __repr__(self) -> str:
        return self.text


def postponed(keys: Any, folder: Path) -> Any:
    """Keep the interpolations among some keys from being taken for file names."""
    return map_values(lambda text: _Later(text, folder) if "${" in text else text, keys, str)


def _refuse_swept() -> None:
    raise ValueError("it names a swept key, which has no one value; run a sweep for each value")


def _single(value: Any) -> Any:
    """Return a key's one value, or for a swept key an interpolation that fails when it is read."""
    values = listed(value)
    if len(values) == 1:
        return values[0]
    return _SWEPT


def _visible(config: Config) -> DictConfig:
    """Return what an interpolation can refer to: every key that has one value."""
    keys = {key: _single(value) for key, value in config.items()}
    for key, values in config.get("axes", {}).items():
        if isinstance(keys.get(key.partition(".")[0]), Mapping):
            keys = merge(keys, nested(key, _single(values)))
    # This registers Hydra's own resolvers, such as `now`.
    setup_globals()
    OmegaConf.register_new_resolver("todg_swept", _refuse_swept, replace=True)
    return OmegaConf.create(map_values(str, keys, _Later), flags={"allow_objects": True})


def _look_up(text: str, key: str, config: Config) -> Any:
    """Return the value of an interpolation that stands at a dotted key."""
    require_readable(f"{key}={text}")
    with short_errors(f"{key}={text}"):
        root = _visible(config)
        # It is read beside its key, so that `${.name}` finds that key's neighbours.
        section = OmegaConf.select(root, key.rpartition(".")[0], throw_on_resolution_failure=False)
        if not isinstance(section, DictConfig):
            section = root
        section["_wanted_"] = text
        found = section["_wanted_"]
        if OmegaConf.is_config(found):
            return OmegaConf.to_container(found, resolve=True)
        return found


def _resolved(value: Any, key: str, config: Config) -> Any:
    if isinstance(value, Mapping):
        # The keys under `axes` are full keys already.
        inner = {part: f"{key}.{part}".removeprefix("axes.") for part in value}
        return {part: _resolved(value[part], inner[part], config) for part in value}
    if isinstance(value, list):
        return [_resolved(part, key, config) for part in value]
    if isinstance(value, _Later):
        return anchored(_look_up(value.text, key, config), value.folder, key.rpartition(".")[2])
    if isinstance(value, str) and value == "???":
        raise ValueError(f"{key} is ???, and needs a value; add {key}=...")
    # A scenario's or policy's own file is read after `postponed`, so it still holds plain text.
    if isinstance(value, str) and "${" in value:
        return _look_up(value, key, config)
    return value


def resolved(config: Config) -> Config:
    """Return the configuration with a value in the place of each interpolation."""
    keys = {}
    for key, value in config.items():
        if key in GROUPS:
            # Inside a scenario or a policy, `${scenario.KEY}` or `${policy.KEY}` is that one's own.
            keys[key] = [_resolved(option, key, config | {key: [option]}) for option in value]
        else:
            keys[key] = _resolved(value, key, config)
    return keys
