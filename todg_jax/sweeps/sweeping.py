"""A sweep from start to finish: config, grid, chunks, files."""

import argparse
import importlib.metadata
import platform
import time
from pathlib import Path

import jax
from tqdm import tqdm

from todg_jax._checks import one_of, whole
from todg_jax._version import __version__
from todg_jax.config.keys import Config, as_yaml, settings
from todg_jax.config.request import Request, completed, resolve
from todg_jax.engine.fingerprint import digest, require_importable
from todg_jax.engine.job import BACKENDS
from todg_jax.engine.threads import background, cores
from todg_jax.sweeps import continuation, format_1, notes, paired, report, store, summary, tables
from todg_jax.sweeps.chunks import Chunks, Runs
from todg_jax.sweeps.columns import first_measures
from todg_jax.sweeps.executors.base import Executor
from todg_jax.sweeps.executors.choice import open_executor
from todg_jax.sweeps.executors.launcher import cancel_leftovers
from todg_jax.sweeps.grid import Grid, make_grid
from todg_jax.sweeps.pictures.overview import draw_overview, plot_names
from todg_jax.sweeps.results import Results, load
from todg_jax.sweeps.spans import run_columns
from todg_jax.sweeps.store import Manifest


def _new_manifest(config: Config, grid: Grid) -> Manifest:
    hashes: dict[str, list[str]] = {name: [] for name in grid.axes}
    for point in grid.points:
        hashes[str(point.labels["policy"])].append(point.key)
    files = ["config.yaml", "runs.csv", "summary.csv", *["delays.csv"] * config["percentiles"]]
    files += ["paired.csv"] * (len(grid.axes) > 1) + list(plot_names(grid.axes).values())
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
            if any(isinstance(p.labels.get(key), str) for p in grid.points)
        ],
        "files": dict.fromkeys(files),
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
    }


def _folder(config: Config, grid: Grid, manifest: Manifest) -> Path:
    """By default a hash, which is that of format 1 if such a sweep is there."""
    if config["out"]:
        return Path(str(config["out"])).expanduser()
    earlier = format_1.fingerprint(config, grid)
    found = earlier and Path("results", earlier[:8], store.MANIFEST).exists()
    return Path("results", (earlier if found else manifest["fingerprint"])[:8])  # type: ignore[index]


def _complete(runs: Runs, executor: Executor, size: int | None, folder: Path) -> int:
    """Read the stored runs and compute the rest. Returns how many those were."""
    chunks = Chunks(folder)
    for name in chunks.names():
        runs.add(chunks.read(name))
    missing = int((~runs.done).sum())
    if missing:
        tasks = list(runs.workloads(size or executor.chunk_size(list(runs.missing().values()))))
        with tqdm(total=sum(task.runs for task in tasks), unit="run", mininterval=0.5) as bar:
            executor.run(tasks, folder, bar.update)
        for task in tasks:
            runs.add(chunks.read(task.name))
    if not runs.done.all():
        raise OSError(f"a chunk in {folder} cannot be read back")
    return missing


def _finish(
    executor: Executor, config: Config, grid: Grid, folder: Path, manifest: Manifest
) -> int:
    """Compute and write whatever the folder lacks. Returns the number of runs computed."""
    started, runs = time.perf_counter(), Runs(grid)
    if not (lacking := continuation.lacking(folder, manifest)):
        return 0
    if "config.yaml" in lacking:
        store.write_text(folder / "config.yaml", as_yaml(settings(config)))
    if "format_1_stamp" in manifest:
        for chunk in format_1.chunks(
            folder, manifest["format_1_stamp"], grid, manifest["format_1_finished"]
        ):
            runs.add(chunk)
    columns = runs.columns
    if runs.done.any():
        report.note("this sweep keeps the columns of format 1; overwrite=true computes the others")
        columns = {name: columns[name] for name in first_measures([p.job for p in grid.points])}
        manifest["files"].pop("delays.csv", None)
        lacking.discard("delays.csv")
    scenarios = list(grid.scenarios.values()) * ("summary.csv" in lacking)
    with background() as start, background(1) as aside:
        optima = summary.start_optima(start, scenarios)
        # Imported while the runs leave the interpreter free.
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
    points = tables.read_csv(folder / "summary.csv", manifest["text_columns"])
    if "paired.csv" in lacking:
        rows = tables.read_csv(folder / "runs.csv", manifest["text_columns"])
        # The default measures include no total, so nothing needs scaling.
        values = run_columns(rows, len(points))
        found = paired.differences(values, points, grid.axes, {"policy": next(iter(grid.axes))})
        tables.write_frame(folder / "paired.csv", found)
    for key, name in plot_names(grid.axes).items():
        if name in lacking:
            draw_overview(points, grid.axes, key, folder / name)

    if computed or "timing" not in manifest:
        seconds = round(time.perf_counter() - started, 2)
        manifest["timing"] = {"seconds": seconds, "runs_computed": computed}
    manifest["files"] = {name: store.checksum(folder / name) for name in manifest["files"]}
    manifest["own_totals"] = grid.own_totals
    manifest["backend"] = ", ".join(sorted(runs.backends))
    manifest.pop("extends", None)
    store.write_manifest(folder, manifest | {"complete": True})
    return computed


def run(request: Request) -> tuple[Results, str]:
    """The finished sweep, and a line that says where it is and how much of it was reused."""
    config = completed(request.config, request.given)
    if not isinstance(config["overwrite"], bool):
        raise ValueError(f"overwrite must be true or false, got {config['overwrite']!r}")
    one_of("backend", config["backend"], BACKENDS)
    for key, least in ("chunk", 1), ("workers", 1), ("gpus", 0):
        config[key] = None if config[key] is None else whole(key, config[key], least)
    with open_executor(config, request.hydra, request.places) as executor:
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
    for text in *notes.about_totals(grid, stored.summary), *notes.about_budgets(grid, stored.runs):
        report.note(text)
    counts = f"{computed:,} computed, {grid.runs - computed:,} reused"
    return stored, f"{grid.runs:,} runs are in {folder}: {counts}"


def main(arguments: argparse.Namespace) -> None:
    stored, outcome = run(resolve("sweep", arguments))
    differences = stored.compare() if len(stored.info["axes"]) > 1 else None
    print(f"{report.describe(stored.summary, differences)}\n\n{outcome}")
