"""From a config file and its `defaults` list to layers of keys.

Hydra decides which files apply, in what order and at which keys. They are read like any other file,
so that `base`, paths and numbers mean the same with a `defaults` list as without.
"""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import hydra
from hydra.core.config_loader import ConfigLoader
from hydra.core.global_hydra import GlobalHydra
from hydra.types import RunMode

from todg_jax.config.keys import GROUPS, Config, nested, without
from todg_jax.config.overrides import short_errors, written
from todg_jax.specs.keys import conf_dir, read_keys


class Layer(NamedTuple):
    """Some keys that are laid over those before them."""

    keys: Config
    folder: Path
    """Where its paths start."""
    extends: frozenset[str] = frozenset()
    """The keys at which a mapping adds to the earlier value, instead of replacing it."""


@contextlib.contextmanager
def hydra_at(folder: Path) -> Iterator[ConfigLoader]:
    """Let Hydra read the configs in `folder`, also inside a user's own Hydra application."""
    state = GlobalHydra.instance()
    # Hydra allows one instance in a process, so the user's is set aside meanwhile.
    outer = state.hydra
    state.hydra = None
    try:
        with short_errors("config"), hydra.initialize_config_dir(str(folder), version_base="1.3"):
            yield GlobalHydra.instance().config_loader()
    finally:
        GlobalHydra.instance().hydra = outer


def search_path(places: Sequence[Path]) -> str:
    """Return the override that makes Hydra look for configs in these folders."""
    return f"hydra.searchpath={written([f'file://{place.as_posix()}' for place in places])}"


def compose(
    path: Path, groups: Sequence[str], places: Sequence[Path]
) -> tuple[list[Layer], list[str]]:
    """Return the layers of a file with its groups overridden, and its choices for Hydra itself."""
    keys = read_keys(path)
    if "defaults" not in keys and not groups:
        return [Layer(keys, path.parent)], []
    with hydra_at(path.parent) as loader:
        found = loader.compute_defaults_list(path.name, [search_path(places), *groups], RunMode.RUN)
    layers = []
    # As in Hydra, a mapping adds to what an earlier file has at its key.
    seen = {"axes", "matcher"}
    for default in found.defaults:
        name = str(default.config_path).removesuffix(".yaml")
        if name.startswith("hydra/") or name == "_dummy_empty_config_":
            continue
        files = [place / f"{name}.yaml" for place in (path.parent, *places)]
        file = next(filter(Path.is_file, files), None)
        if file is None:
            raise ValueError(f"config: {name} is not a YAML file in {path.parent} or --config-dir")
        keys = without(read_keys(file), "defaults")
        if default.package in GROUPS:
            keys = {"name": file.stem, **keys}
        if default.package:
            keys = nested(default.package, keys)
        layers.append(Layer(keys, file.parent, frozenset(seen)))
        seen |= set(keys)
    # "default" and "basic" are what Hydra chooses by itself.
    return layers, [
        f"{group}={choice}"
        for group, choice in found.overrides.known_choices.items()
        if group.startswith("hydra/") and choice not in (None, "default", "basic")
    ]


def packaged(name: str) -> Config:
    """Read a command's own keys without starting Hydra. Groups are named by their choices."""
    keys = read_keys(conf_dir() / f"{name}.yaml")
    entries = [entry for entry in keys.pop("defaults", []) if entry != "_self_"]
    return {group: choice for entry in entries for group, choice in entry.items()} | keys
