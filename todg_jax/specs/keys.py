"""A scenario's keys: finding its file, and merging its base and its overrides."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from todg_jax._checks import one_of
from todg_jax.files import read_yaml
from todg_jax.specs.bounds import PATH_KEYS, require_bounded, require_shallow

_KIND_KEYS = ("kind", "_target_")


class InMemory:
    """A table given for a file. Processes are told apart by `repr`, which abridges a table."""

    def __init__(self, table: object) -> None:
        self.table = table

    def __repr__(self) -> str:
        return f"<{type(self.table).__name__} at {id(self.table):#x}>"


def unwrapped(path: object) -> object:
    """The value of a key that names files, as the readers take it."""
    if isinstance(path, list):
        return [unwrapped(part) for part in path]
    return path.table if isinstance(path, InMemory) else path


def conf_dir() -> Path:
    """The folder of configs: inside the package in a wheel, and beside it in a clone."""
    package = Path(__file__).parent.parent
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def read_keys(path: Path) -> dict[str, Any]:
    """The keys of a YAML file. Its aliases can nest them more deeply than its text does."""
    keys = read_yaml(path)
    require_bounded(path.name, keys)
    return keys


def load(
    name: str | Path, folder: Path | None = None, seen: tuple[Path, ...] = ()
) -> dict[str, Any]:
    """A scenario's keys, with its `base` merged in and its paths made absolute."""
    if not isinstance(name, str | Path):
        raise ValueError(f"a scenario is named by text or by a path, got {name!r:.60}")
    if Path(name).suffix.lower() in (".yaml", ".yml"):
        path = ((folder or Path.cwd()) / Path(name).expanduser()).resolve()
    else:
        packaged = {file.stem: file for file in sorted((conf_dir() / "scenario").glob("*.yaml"))}
        path = packaged[one_of("scenario", str(name), packaged)]
    if path in seen:
        raise ValueError(f"{path} is its own base")
    require_shallow(f"the base {path.name}", len(seen))
    return with_base(read_keys(path), path.parent, (*seen, path))


def with_base(keys: Mapping[str, Any], folder: Path, seen: tuple[Path, ...] = ()) -> dict[str, Any]:
    """Keys as written in a file in `folder`, on top of those of their `base`."""
    own = anchored(keys, folder)
    base = own.pop("base", None)
    return own if base is None else merge(load(base, folder, seen), own)


def anchored(keys: Any, folder: Path, is_path: bool = False) -> Any:
    """The same keys, with file names taken relative to `folder`."""
    if isinstance(keys, Mapping):
        return {key: anchored(value, folder, key in PATH_KEYS) for key, value in keys.items()}
    if isinstance(keys, list | tuple):
        return [anchored(value, folder, is_path) for value in keys]
    if is_path and isinstance(keys, str | Path):
        return str(folder / Path(str(keys).replace("\\", "/")).expanduser())
    return InMemory(keys) if is_path and np.ndim(keys) else keys


def merge(keys: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Sections merge key by key, except that a process of another kind replaces the old one."""
    merged = dict(keys)
    if "devices" in overrides or "devices_per_type" in overrides:
        merged = {key: value for key, value in keys.items() if not key.startswith("devices")}
    if isinstance(overrides.get("devices_per_type"), list | tuple | np.ndarray):
        merged.pop("types", None)
    for key, new in overrides.items():
        old = merged.get(key)
        if isinstance(old, Mapping) and isinstance(new, Mapping):
            same = all(new.get(name, old.get(name)) == old.get(name) for name in _KIND_KEYS)
            new = merge(old, new) if same else new
        merged[key] = new
    return merged
