"""A scenario's keys: finding its file, and merging its base and its overrides."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from todg_jax._checks import one_of
from todg_jax.files import read_yaml
from todg_jax.specs.bounds import PATH_KEYS, require_bounded, require_shallow

YAML_SUFFIXES = (".yaml", ".yml")


class InMemory:
    """A table that is given in place of a file.

    Processes are told apart by `repr`. A table's own is abridged, so two could look the same.
    """

    def __init__(self, table: object) -> None:
        self.table = table

    def __repr__(self) -> str:
        return f"<{type(self.table).__name__} at {id(self.table):#x}>"


def map_values(function: Callable[[Any], Any], value: Any, kind: type = object) -> Any:
    """The same mappings and lists, with `function` applied to each value of a `kind` in them."""
    if isinstance(value, Mapping):
        return {key: map_values(function, part, kind) for key, part in value.items()}
    if isinstance(value, list):
        # The list's own class is kept, since it can mark the values as swept.
        return type(value)(map_values(function, part, kind) for part in value)
    return function(value) if isinstance(value, kind) else value


def unwrapped(path: object) -> object:
    """The value of a key that names files, as the readers take it."""
    return map_values(lambda held: held.table, path, InMemory)


def conf_dir() -> Path:
    """The folder of configs: inside the package in a wheel, and beside it in a clone."""
    package = Path(__file__).parent.parent
    if (package / "conf").is_dir():
        return package / "conf"
    return package.parent / "conf"


def yaml_files(group: str, places: Sequence[Path]) -> dict[str, Path]:
    """The files of a group such as "scenario", by name. Earlier places outrank later ones."""
    folders = [place / group for place in reversed(places)]
    return {file.stem: file for folder in folders for file in sorted(folder.glob("*.yaml"))}


def read_keys(path: Path) -> dict[str, Any]:
    """The keys of a YAML file. Its aliases can nest them more deeply than its text does."""
    keys = read_yaml(path)
    require_bounded(path.name, keys)
    return keys


def load(name: str | Path, folder: Path, seen: tuple[Path, ...] = ()) -> dict[str, Any]:
    """A scenario's keys, with its `base` merged in and its paths made absolute.

    A file's name starts from `folder`. `seen` holds the files that have this one as their base.
    """
    if not isinstance(name, str | Path):
        raise ValueError(f"a scenario is named by text or by a path, got {name!r:.60}")
    if Path(name).suffix.lower() in YAML_SUFFIXES:
        path = (folder / Path(name).expanduser()).resolve()
    else:
        packaged = yaml_files("scenario", [conf_dir()])
        path = packaged[one_of("scenario", str(name), packaged)]
    if path in seen:
        raise ValueError(f"{path} is its own base")
    # Each base is read by a call of its own, so a long chain would exhaust the stack.
    require_shallow(f"the base {path.name}", len(seen))
    return with_base(read_keys(path), path.parent, (*seen, path))


def with_base(keys: Mapping[str, Any], folder: Path, seen: tuple[Path, ...] = ()) -> dict[str, Any]:
    """Keys as written in a file in `folder`, on top of those of their `base`."""
    own = anchored(keys, folder)
    base = own.pop("base", None)
    if base is None:
        return own
    return merge(load(base, folder, seen), own)


def anchored(value: Any, folder: Path, key: str = "") -> Any:
    """The value of a `key`, with the file names inside it taken relative to `folder`."""
    if isinstance(value, Mapping):
        return {inner: anchored(part, folder, inner) for inner, part in value.items()}
    if isinstance(value, list | tuple):
        return [anchored(part, folder, key) for part in value]
    if key in PATH_KEYS and isinstance(value, str | Path):
        # A file that was written on Windows should work everywhere.
        return str(folder / Path(str(value).replace("\\", "/")).expanduser())
    if key in PATH_KEYS and np.ndim(value):
        return InMemory(value)
    return value


def merge(keys: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Sections merge key by key, except that a process of another kind replaces the old one."""
    merged = dict(keys)
    # There are two ways to count the devices, and the later one holds.
    if "devices" in overrides or "devices_per_type" in overrides:
        merged = {key: value for key, value in keys.items() if not key.startswith("devices")}
    # A list of counts also says how many types there are.
    if isinstance(overrides.get("devices_per_type"), list | tuple | np.ndarray):
        merged.pop("types", None)
    # So it is with channels, where `channels_per_server` wins if both are left.
    if overrides.get("channels") is not None:
        merged.pop("channels_per_server", None)
    for key, new in overrides.items():
        old = merged.get(key)
        merged[key] = new
        if isinstance(old, Mapping) and isinstance(new, Mapping) and _same_kind(old, new):
            merged[key] = merge(old, new)
    return merged


def _same_kind(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    # A list of tasks takes the place of drawn ones.
    if "path" in new and not {"path", "kind"} & old.keys():
        return False
    return all(new[key] == old.get(key) for key in ("kind", "_target_") if key in new)
