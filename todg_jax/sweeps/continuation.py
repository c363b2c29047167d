"""Whether a sweep may write into a folder: as a new one, the same one, or an extension."""

import itertools
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from todg_jax.config.keys import GROUPS, Config, dotted, listed, plain, without
from todg_jax.sweeps import format_1, store
from todg_jax.sweeps.grid import Grid, seeds_of
from todg_jax.sweeps.report import note
from todg_jax.sweeps.store import MANIFEST, Manifest

_WAY_OUT = "choose another out, or add overwrite=true"


def _names(config: Config, group: str) -> list[str]:
    return [option["name"] for option in listed(config[group])]


def _values(config: Config, old: Config) -> dict[str, list[Any]]:
    """List every value of every key, also inside the scenarios and policies that `old` has."""
    values = {group: _names(config, group) for group in GROUPS}
    for group in GROUPS:
        for option in listed(config[group]):
            if option["name"] in _names(old, group):
                for key, value in dotted(group, option):
                    values.setdefault(key, []).append(value)
    rest = without(config, *GROUPS, "seed", "seeds", "axes") | config["axes"]
    # A list of measures is one value, and is not swept.
    rest["measures"] = [config.get("measures") or []]
    return values | {key: listed(value) for key, value in rest.items()}


def _in_words(values: list[Any]) -> str:
    return ",".join("unset" if value is None else str(value) for value in values)


def _difference(old: Config, new: Config) -> str | None:
    """Describe a key that has lost one of its values, if any has."""
    if not np.isin(seeds_of(old), seeds_of(new)).all():
        key = next(key for key in ("seed", "seeds") if old[key] != new[key])
        return f"{key} was {old[key]} and is now {new[key]}"
    before = _values(old, old)
    after = _values(new, old)
    # A new key inside a scenario or a policy replaces a default, which is then lost too.
    for key in dict.fromkeys([*before, *(key for key in after if "." in key)]):
        was = before.get(key, [None])
        now = after.get(key, [None])
        if any(value not in now for value in was):
            return f"{key} was {_in_words(was):.60} and is now {_in_words(now):.60}"
    return None


def _is_older(old: Manifest, new: Manifest) -> bool:
    """Tell whether `old` made its hashes in another way, so that they say nothing of the input."""
    versions = any(old["versions"][name] != new["versions"][name] for name in ("todg-jax", "jax"))
    return versions or old["format_version"] != new["format_version"]


def _conflict(folder: Path, old: Manifest, new: Manifest, grid: Grid) -> str | None:
    """Say why the folder holds runs that the new sweep would not, if it does."""
    try:
        config = old.get("config") or yaml.safe_load((folder / "config.yaml").read_text("utf-8"))
    except OSError:
        return "its config.yaml is missing"
    keys = set(itertools.chain(*new["hashes"].values()))
    # Format 1 has no hashes of points, so one that matches nothing stands for them.
    lost = [name for name, own in old.get("hashes", {"": [""]}).items() if not keys.issuperset(own)]
    if not lost and np.isin(seeds_of(config), grid.seeds).all():
        return None
    if old.get("x64", new["x64"]) != new["x64"]:
        return f"JAX's x64 mode was {'on' if old['x64'] else 'off'}"
    # `plain` gives the classes of an earlier release their public names.
    difference = _difference(plain(config), new["config"])
    if difference:
        return difference
    if _is_older(old, new):
        note(f"the runs in {folder} are from another release, and are computed again")
        _keep(folder, old)
        return None
    # The keys agree, so something that they name has changed.
    if not grid.own_code:
        return "the data that the scenario reads has changed"
    if len(lost) < len(old["hashes"]):
        return f"the code of policy {lost[0]}, or something that it reads, has changed"
    return "your own code, or the data that the scenario reads has changed"


def _keep(folder: Path, old: Manifest) -> None:
    """Copy a finished sweep's files before this release writes its own."""
    if old["complete"]:
        kept = folder / f"earlier-{old['fingerprint'][:8]}"
        kept.mkdir(exist_ok=True)
        for path in _present(folder, [MANIFEST, *old["files"]]):
            shutil.copy2(path, kept)
        note(f"the files of the earlier release are kept in {kept}")


def _present(folder: Path, names: Iterable[str]) -> list[Path]:
    """List the files of these names. They are in this folder, whatever an edited manifest says."""
    paths = {folder / Path(name).name for name in names}
    return [path for path in paths if path.exists()]


def lacking(folder: Path, manifest: Manifest) -> set[str]:
    """Name the files that are still to be written."""
    files = manifest["files"].items()
    return {name for name, digest in files if not (digest and (folder / name).exists())}


def _continued(folder: Path, old: Manifest, new: Manifest, config: Config, grid: Grid) -> Manifest:
    """Return the manifest with which `new` goes on from `old`, which it must equal or extend."""
    for name, digest in old["files"].items():
        if digest and (folder / name).exists() and store.checksum(folder / name) != digest:
            raise ValueError(
                f"{folder / name} has changed since the sweep wrote it; move it away to have it "
                "written again"
            )
    if old["fingerprint"] == new["fingerprint"]:
        return old
    # The same sweep has another fingerprint in format 1, and its chunks are read by their stamp.
    if old["format_version"] == 1 and old["fingerprint"] == format_1.fingerprint(config, grid):
        if not lacking(folder, old):
            return old
        _keep(folder, old)
        stamp = f"{old['fingerprint']} {old['versions']['todg-jax']}"
        return new | {"format_1_stamp": stamp, "format_1_finished": old["complete"]}
    # An extension that was interrupted can be given up, so only the finished part binds.
    reason = _conflict(folder, old | old.get("extends", {}), new, grid)
    if reason:
        raise ValueError(
            f"{folder} holds the results of a different configuration: {reason}. A sweep can only "
            f"gain seeds and values; {_WAY_OUT}"
        )
    if "format_1_stamp" in old:
        note("the runs of format 1 lack today's measures, and are computed again")
    if old["complete"] and "hashes" in old:
        return new | {"extends": {key: old[key] for key in ("config", "hashes", "versions")}}
    if "extends" in old:
        return new | {"extends": old["extends"]}
    return new


def claim(folder: Path, new: Manifest, config: Config, grid: Grid) -> Manifest:
    """Return the manifest to go on with: the folder's if it holds this same sweep, or `new`."""
    old = None
    own = []
    try:
        old = store.read_manifest(folder)
        own = [MANIFEST, *old["files"]]
    except ValueError as error:
        # Any other failure means that the folder holds no sweep.
        if isinstance(error, store.LaterFormatError) and not config["overwrite"]:
            raise
    # Scratch files are what a killed sweep leaves behind.
    stale = [*folder.glob(".partial-*"), *folder.glob("chunks/.partial-*")]
    if config["overwrite"]:
        stale += _present(folder, [*new["files"], *own])
        if old:
            stale += folder.glob("chunks/*-*.npz")
    else:
        if old:
            new = _continued(folder, old, new, config, grid)
        for name in (MANIFEST, *new["files"]):
            if name not in own and (folder / name).exists():
                raise ValueError(f"{folder} already holds {name}, not from this sweep; {_WAY_OUT}")
    for path in stale:
        path.unlink(missing_ok=True)
    if new is not old:
        store.write_manifest(folder, new)
    return new
