"""A sweep from start to finish: config, grid, chunks, files."""

import argparse
import importlib.metadata
import platform
import time
from pathlib import Path
from typing import NamedTuple

import jax
from tqdm import tqdm

from todg_jax._checks import one_of, whole
from todg_jax._version import __version__
from todg_jax.config.keys import Config, as_yaml, settings
from todg_jax.config.request import Request, completed, resolve
from todg_jax.core.reporting import Columns
from todg_jax.engine.fingerprint import digest, require_importable
from todg_jax.engine.job import BACKENDS
from todg_jax.engine.threads import background, cores
from todg_jax.sweeps import continuation, format_1, notes, paired, report, store, summary, tables
from todg_jax.sweeps.chunks import HISTOGRAM, Chunks, Runs
from todg_jax.sweeps.executors.base import Executor
from todg_jax.sweeps.executors.choice import open_executor
from todg_jax.sweeps.executors.launcher import cancel_leftovers
from todg_jax.sweeps.grid import Grid, make_grid
from todg_jax.sweeps.pictures.overview import draw_overview, plot_names
from todg_jax.sweeps.results import Results, load
from todg_jax.sweeps.spans import run_columns
from todg_jax.sweeps.store import Manifest


def _file_names(config: Config, grid: Grid) -> list[str]:
    names = ["config.yaml", "runs.csv", "summary.csv"]
    if config["percentiles"] and HISTOGRAM in grid.model.result_type.on_request():
        names.append("delays.csv")
    if len(grid.axes) > 1:
        names.append("paired.csv")
    return names + list(plot_names(grid.axes, grid.catalogue).values())


def _new_manifest(config: Config, grid: Grid) -> Manifest:
    hashes: dict[str, list[str]] = {name: [] for name in grid.axes}
    for point in grid.points:
        hashes[str(point.labels["policy"])].append(point.key)
    packages = ("jax", "jaxlib", "numpy", "optax", "hydra-core")
    return {
        "format_version": store.FORMAT_VERSION,
        "complete": False,
        "fingerprint": digest(hashes, as_yaml(settings(config))),
        "points": len(grid.points),
        "runs": grid.runs,
        "axes": grid.axes,
        "text_columns": [
            key
            for key in grid.columns
            if any(isinstance(point.labels.get(key), str) for point in grid.points)
        ],
        "files": dict.fromkeys(_file_names(config, grid)),
        "versions": {"todg-jax": __version__, "python": platform.python_version()}
        | {name: importlib.metadata.version(name) for name in packages},
        "hardware": {
            "system": platform.platform(),
            "cores": cores(),
            "devices": [device.device_kind for device in jax.local_devices()],
            "executor": config["executor"],
        },
        "x64": jax.enable_x64.value,
        "config": settings(config),
        "hashes": hashes,
        "catalogue": grid.catalogue.as_json(),
    }


def _folder(config: Config, grid: Grid, manifest: Manifest) -> Path:
    """Choose the folder. By default it is named by a hash: format 1's, if that sweep is there."""
    if config["out"]:
        return Path(str(config["out"])).expanduser()
    earlier = format_1.fingerprint(config, grid)
    if earlier and Path("results", earlier[:8], store.MANIFEST).exists():
        return Path("results", earlier[:8])
    return Path("results", manifest["fingerprint"][:8])


def _complete(runs: Runs, executor: Executor, size: int | None, folder: Path) -> int:
    """Read the stored runs and compute the rest. Return how many those were."""
    chunks = Chunks(folder)
    for name in chunks.names():
        runs.add(chunks.read(name))
    missing = int((~runs.done).sum())
    if missing:
        workloads = list(runs.workloads(size or executor.chunk_size(list(runs.missing().values()))))
        total = sum(workload.runs for workload in workloads)
        with tqdm(total=total, unit="run", mininterval=0.5) as bar:
            executor.run(workloads, folder, bar.update)
        # Workers may be on other machines, so results always come back through the files.
        for workload in workloads:
            runs.add(chunks.read(workload.name))
    if not runs.done.all():
        raise OSError(f"a chunk in {folder} cannot be read back")
    return missing


def _columns_to_write(runs: Runs, folder: Path, manifest: Manifest) -> Columns:
    """Take in any runs of format 1. With them, only its columns and files can be written."""
    columns = runs.columns
    for chunk in format_1.chunks(folder, manifest, runs.grid):
        runs.add(chunk)
        for piece in chunk.pieces:
            columns = {name: columns[name] for name in piece.names}
    if runs.done.any():
        report.note("this sweep keeps the columns of format 1; overwrite=true computes the others")
        manifest["files"].pop("delays.csv", None)
    return columns


def _write_comparisons(grid: Grid, folder: Path, manifest: Manifest, lacking: set[str]) -> None:
    """Write the pairs and the plots. They are made from the files, as `compare` and `plot` do."""
    points = tables.read_csv(folder / "summary.csv", manifest["text_columns"])
    if "paired.csv" in lacking:
        rows = tables.read_csv(folder / "runs.csv", manifest["text_columns"])
        runs = run_columns(rows, len(points))
        runs = grid.spans(runs).scaled(runs, grid.catalogue)
        pairs = paired.differences(runs, points, grid.axes, grid.catalogue)
        tables.write_frame(folder / "paired.csv", pairs)
    for key, name in plot_names(grid.axes, grid.catalogue).items():
        if name in lacking:
            draw_overview(points, grid.axes, key, folder / name, grid.catalogue)


def _finish(
    executor: Executor, config: Config, grid: Grid, folder: Path, manifest: Manifest
) -> int:
    """Compute and write whatever the folder lacks. Return the number of runs computed."""
    started = time.perf_counter()
    if not continuation.lacking(folder, manifest):
        return 0
    runs = Runs(grid)
    # The columns are views of the table, and fill up as runs are added.
    columns = _columns_to_write(runs, folder, manifest)
    lacking = continuation.lacking(folder, manifest)
    if "config.yaml" in lacking:
        store.write_text(folder / "config.yaml", as_yaml(settings(config)))
    with background() as start, background(1) as aside:
        optima = []
        if "summary.csv" in lacking:
            optima = summary.start_optima(start, list(grid.scenarios.values()))
        # matplotlib is slow to import, and the runs leave the interpreter free for that.
        aside(importlib.import_module, "matplotlib.figure")
        computed = _complete(runs, executor, config["chunk"], folder)
        if "runs.csv" in lacking:
            header = [*grid.columns, "seed", *columns]
            tables.write_csv(folder / "runs.csv", header, summary.run_rows(grid, columns))
        if "summary.csv" in lacking:
            table = summary.summary_table(grid, columns, optima)
            tables.write_frame(folder / "summary.csv", table)
    if "delays.csv" in lacking:
        delays = summary.delay_table(grid, columns, runs.delays)
        tables.write_frame(folder / "delays.csv", delays)
    _write_comparisons(grid, folder, manifest, lacking)

    if computed or "timing" not in manifest:
        seconds = round(time.perf_counter() - started, 2)
        manifest["timing"] = {"seconds": seconds, "runs_computed": computed}
    manifest["files"] = {name: store.checksum(folder / name) for name in manifest["files"]}
    manifest["backend"] = ", ".join(sorted(runs.backends))
    # From here on the whole sweep binds, and not only the part that it extended.
    manifest.pop("extends", None)
    store.write_manifest(folder, manifest | {"complete": True})
    return computed


def _check_placement(config: Config) -> None:
    if not isinstance(config["overwrite"], bool):
        raise ValueError(f"overwrite must be true or false, got {config['overwrite']!r}")
    one_of("backend", config["backend"], BACKENDS)
    for key, least in ("chunk", 1), ("workers", 1), ("gpus", 0):
        if config[key] is not None:
            config[key] = whole(key, config[key], least)


class Finished(NamedTuple):
    """A sweep that has run."""

    stored: Results
    grid: Grid
    outcome: str
    """A line that says where it is, and how much was reused."""


def run(request: Request) -> Finished:
    """Compute and store whatever a sweep still lacks."""
    config = completed(request.config, request.given)
    _check_placement(config)
    with open_executor(config, request.hydra, request.places) as executor:
        # Everything is checked before the folder is touched, so bad input writes nothing.
        grid = make_grid(config, runs_here=executor.in_process)
        if not executor.in_process:
            require_importable(point.job for point in grid.points)
        for text in notes.about_keys(config, request.given, grid):
            report.note(text)
        manifest = _new_manifest(config, grid)
        folder = _folder(config, grid, manifest)
        with store.locked(folder):
            manifest = continuation.claim(folder, manifest, config, grid)
            cancel_leftovers(folder)
            computed = _finish(executor, config, grid, folder, manifest)
            stored = load(folder)
    for text in notes.about_results(grid, stored.runs, stored.summary):
        report.note(text)
    counts = f"{computed:,} computed, {grid.runs - computed:,} reused"
    return Finished(stored, grid, f"{grid.runs:,} runs are in {folder}: {counts}")


def main(arguments: argparse.Namespace) -> None:
    stored, grid, outcome = run(resolve("sweep", arguments))
    print(f"{report.describe(stored, grid)}\n\n{outcome}")
