"""Whether a sweep may write into a folder: as a new one, the same one, or an extension."""

import itertools
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from todg_jax.experiments import format_1, store
from todg_jax.experiments.grid import Grid, seeds_of
from todg_jax.experiments.keys import GROUPS, Config, dotted, listed
from todg_jax.experiments.report import note
from todg_jax.experiments.store import MANIFEST, Manifest

_WAY_OUT = "choose another out, or add overwrite=true"


def _values(config: Config, names: Config) -> dict[str, list[Any]]:
    """Every value of every key, with those inside the scenarios and policies of these names."""
    values = {group: [option["name"] for option in listed(config[group])] for group in GROUPS}
    for group in GROUPS:
        for option in listed(config[group]):
            for key, value in dotted(group, option) if option["name"] in names[group] else ():
                values.setdefault(key, []).append(value)
    rest = {key: value for key, value in config.items() if key not in (*GROUPS, "seed", "seeds")}
    rest |= {**rest.pop("axes"), "measures": [config.get("measures") or []]}
    return values | {key: listed(value) for key, value in rest.items()}


def _difference(old: Config, new: Config) -> str | None:
    """In words, a key that has lost one of its values."""
    if not np.isin(seeds_of(old), seeds_of(new)).all():
        key = "seeds" if old["seed"] == new["seed"] else "seed"
        return f"{key} was {old[key]} and is now {new[key]}"
    names = {group: [option["name"] for option in listed(old[group])] for group in GROUPS}
    before, after = _values(old, names), _values(new, names)
    for key in dict.fromkeys([*before, *(key for key in after if "." in key)]):
        was, now = before.get(key, [None]), after.get(key, [None])
        if any(value not in now for value in was):
            texts = (",".join("unset" if v is None else str(v) for v in x) for x in (was, now))
            return "{} was {:.60} and is now {:.60}".format(key, *texts)
    return None


def _is_older(old: Manifest, new: Manifest) -> bool:
    """Whether its hashes were made in another way, and so say nothing about the user's input."""
    versions = any(old["versions"][name] != new["versions"][name] for name in ("todg-jax", "jax"))
    return versions or old["format_version"] != new["format_version"]


def _conflict(folder: Path, old: Manifest, new: Manifest, grid: Grid) -> str | None:
    """Why the folder holds runs that the new sweep would not, if it does."""
    try:
        config = old.get("config") or yaml.safe_load((folder / "config.yaml").read_text("utf-8"))
    except OSError:
        return "its config.yaml is missing"
    keys = set(itertools.chain(*new["hashes"].values()))
    lost = [name for name, own in old.get("hashes", {"": [""]}).items() if not keys.issuperset(own)]
    if not lost and np.isin(seeds_of(config), grid.seeds).all():
        return None
    if old.get("x64", new["x64"]) != new["x64"]:
        return f"JAX's x64 mode was {'on' if old['x64'] else 'off'}"
    if found := _difference(config, new["config"]):
        return found
    if _is_older(old, new):
        kept = folder / f"earlier-{old['fingerprint'][:8]}"
        note(f"the runs in {folder} are from another release, and are computed again")
        _keep(folder, old, kept)
        return None
    if grid.own_code and len(lost) < len(old["hashes"]):
        return f"the code of policy {lost[0]}, or something that it reads, has changed"
    return f"{'your own code, or ' * grid.own_code}the data that the scenario reads has changed"


def _keep(folder: Path, old: Manifest, kept: Path) -> None:
    """Copy a finished sweep's files before this release writes its own."""
    if old["complete"]:
        kept.mkdir(exist_ok=True)
        for name in (MANIFEST, *old["files"]):
            if (path := folder / Path(name).name).exists():
                shutil.copy2(path, kept)
        note(f"the files of the earlier release are kept in {kept}")


def lacking(folder: Path, manifest: Manifest) -> set[str]:
    """The files that are still to be written."""
    files = manifest["files"].items()
    return {name for name, digest in files if not (digest and (folder / name).exists())}


def _continued(folder: Path, old: Manifest, new: Manifest, config: Config, grid: Grid) -> Manifest:
    for name, digest in old["files"].items():
        if digest and (folder / name).exists() and store.checksum(folder / name) != digest:
            raise ValueError(
                f"{folder / name} has changed since the sweep wrote it; move it away to have it "
                "written again"
            )
    if old["fingerprint"] == new["fingerprint"]:
        return old
    if old["format_version"] == 1 and old["fingerprint"] == format_1.fingerprint(config, grid):
        if not lacking(folder, old):
            return old
        _keep(folder, old, folder / f"earlier-{old['fingerprint'][:8]}")
        stamp = f"{old['fingerprint']} {old['versions']['todg-jax']}"
        return new | {"format_1_stamp": stamp, "format_1_finished": old["complete"]}
    # An extension that was interrupted can be given up, so only the finished part binds.
    if reason := _conflict(folder, old | old.get("extends", {}), new, grid):
        raise ValueError(
            f"{folder} holds the results of a different configuration: {reason}. A sweep can only "
            f"gain seeds and values; {_WAY_OUT}"
        )
    if "format_1_stamp" in old:
        note("the runs of format 1 lack today's measures, and are computed again")
    if old["complete"] and "hashes" in old:
        return new | {"extends": {key: old[key] for key in ("config", "hashes", "versions")}}
    return new | {"extends": old["extends"]} if "extends" in old else new


def claim(folder: Path, new: Manifest, config: Config, grid: Grid) -> Manifest:
    """The manifest to go on with: the folder's own if it holds this same sweep, or else `new`."""
    try:
        old = store.read_manifest(folder)
    except store.LaterFormatError:
        if not config["overwrite"]:
            raise
        old = None
    except ValueError:
        old = None
    own = [MANIFEST, *old["files"]] if old else []
    if config["overwrite"]:
        # Only names in this folder, whatever an edited manifest may say.
        for name in {*new["files"], *own}:
            (folder / Path(name).name).unlink(missing_ok=True)
        for path in folder.glob("chunks/*-*.npz") if old else ():
            path.unlink()
    else:
        new = _continued(folder, old, new, config, grid) if old else new
        for name in (MANIFEST, *new["files"]):
            if name not in own and (folder / name).exists():
                raise ValueError(f"{folder} already holds {name}, not from this sweep; {_WAY_OUT}")
    for path in (*folder.glob(".partial-*"), *folder.glob("chunks/.partial-*")):
        path.unlink()
    if new is not old:
        store.write_manifest(folder, new)
    return new
