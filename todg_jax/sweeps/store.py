"""A sweep's folder. Every file appears whole or not at all, and only one sweep writes at a time."""

import contextlib
import errno
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from todg_jax.core.catalogue import Catalogue, Quantity
from todg_jax.core.model import Model, model_for_keys
from todg_jax.files.atomic import atomic

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 3
"""Format 2 added a hash for each point, and format 3 the catalogue of the columns."""
MANIFEST = "run.json"
Manifest = dict[str, Any]
_NO_FLOCK = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


class Tables(NamedTuple):
    """What is read from a folder when it is opened."""

    runs: "pd.DataFrame"
    summary: "pd.DataFrame"
    config: dict[str, Any]
    info: Manifest


class LaterFormatError(ValueError):
    """A folder holds a sweep of a later release, which this one must leave as it is."""


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def checksum(path: Path) -> str:
    """Return the hash by which a sweep sees that one of its files was edited."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder for writing. With `flock`, the lock ends when the process is killed."""
    import filelock

    if folder.exists() and not folder.is_dir():
        raise ValueError(f"out {folder} is a file; name a folder")
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / ".lock"
    try:
        try:
            lock = filelock.FileLock(path).acquire(blocking=False)
        except (NotImplementedError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in _NO_FLOCK:
                raise
            # Some network file systems have no `flock`, so there a file's presence is the lock.
            path = folder / ".lock-held"
            lock = filelock.SoftFileLock(path).acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"another sweep is writing to {folder}; wait for it, or choose another out. If it was "
            f"killed, delete {path}"
        ) from None
    with lock:
        yield


def read_manifest(folder: Path) -> Manifest:
    """Read a folder's `run.json`, if this release can read its format."""
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        version = int(manifest["format_version"])
    except (OSError, ValueError, KeyError, TypeError):
        raise ValueError(f"{folder} has no readable {MANIFEST} of a sweep") from None
    if version > FORMAT_VERSION:
        raise LaterFormatError(
            f"{folder} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade todg-jax"
        )
    return manifest


def write_manifest(folder: Path, manifest: Manifest) -> None:
    write_text(folder / MANIFEST, json.dumps(manifest, indent=2) + "\n")


def sweep_catalogue(model: Model) -> Catalogue:
    """Describe the built-in columns that a sweep of a model can have."""
    catalogue = model.reporting.described(model.catalogue)
    if not model.reporting.has_optimum:
        return catalogue
    score = catalogue.quantities[catalogue.score]
    share = {f"{catalogue.score}_share": Quantity(f"{score.label} / optimum", better=score.better)}
    return catalogue._replace(quantities={**catalogue.quantities, **share})


def stored_catalogue(manifest: Manifest) -> Catalogue:
    """Return a sweep's catalogue. Formats 1 and 2 hold none, and are of the default model."""
    if "catalogue" in manifest:
        return Catalogue.from_json(manifest["catalogue"])
    return sweep_catalogue(model_for_keys({}))
