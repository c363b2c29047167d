"""Runs in the making: cut into workloads, computed as chunks, stored, and gathered in a table."""

import collections
import json
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from todg_jax.core.job import Job
from todg_jax.core.model import model_of
from todg_jax.core.reporting import Columns
from todg_jax.engine.batches import by_program
from todg_jax.engine.choice import Backend
from todg_jax.engine.fingerprint import digest
from todg_jax.engine.placement import run_jobs
from todg_jax.engine.ready import ready
from todg_jax.engine.sharing import sharing
from todg_jax.engine.threads import Done
from todg_jax.files.atomic import atomic
from todg_jax.sweeps.grid import Grid

ChunkSize = int | Callable[[Sequence[Job]], int]
"""The runs in a chunk, or a function that gives them for the jobs of one batched program."""
NO_DELAYS = np.zeros((0, 0))
HISTOGRAM = "type_delay_histogram"
"""The measure from which a sweep makes its table of delays."""


class Piece(NamedTuple):
    """Some runs of one point."""

    key: str
    seeds: np.ndarray
    names: list[str]
    rows: np.ndarray
    """The measures of these names in each run, (seeds, names)."""
    delays: np.ndarray
    """The amount that all these runs served with each delay, (types, bins), if it is measured."""


class Chunk(NamedTuple):
    """The results that are stored in one file."""

    pieces: list[Piece]
    backend: str


class Workload(NamedTuple):
    """The runs that one chunk still has to compute."""

    name: str
    keys: list[str]
    jobs: list[Job]
    room: int = 0
    """The runs in a full chunk of its program. Batches of that width share a compilation."""

    @property
    def runs(self) -> int:
        return sum(len(job.seeds) for job in self.jobs)

    def compute(self, backend: Backend, threads: int | None, done: Done = int) -> Chunk:
        """Simulate the runs, and keep the columns that a sweep can report."""
        pieces = []
        results = run_jobs(self.jobs, backend, threads, done, True, self.room)
        for key, job, result in zip(self.keys, self.jobs, results, strict=True):
            columns = model_of(job.inputs.scenario).reporting.columns(job, result)
            rows = np.stack(list(columns.values()), 1)
            pooled = NO_DELAYS
            if HISTOGRAM in result.asked:
                pooled = np.asarray(result.asked[HISTOGRAM]).sum(0, np.float64)
            pieces.append(Piece(key, np.asarray(job.seeds), list(columns), rows, pooled))
        return Chunk(pieces, backend.name)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Read the arrays of an archive, or none if it is missing or fails its checksums."""
    try:
        with zipfile.ZipFile(path) as archive, np.load(path) as arrays:
            if archive.testzip() is not None:
                return {}
            return dict(arrays)
    except Exception:  # A damaged archive can fail in any way.
        return {}


class Chunks:
    """The files of finished chunks. Each says which runs it holds."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute() / "chunks"

    def names(self) -> list[str]:
        return sorted(path.stem for path in self._folder.glob("[0-9]*-*.npz"))

    def write(self, name: str, chunk: Chunk) -> None:
        """Store a chunk as three flat arrays, and an index that says how to cut them up again."""
        # Most pieces have the same columns, so each list of names is stored once.
        headers = list(dict.fromkeys(tuple(piece.names) for piece in chunk.pieces))
        pieces = [
            (piece.key, len(piece.seeds), headers.index(tuple(piece.names)), piece.delays.shape)
            for piece in chunk.pieces
        ]
        index = {"name": name, "backend": chunk.backend, "headers": headers, "pieces": pieces}
        self._folder.mkdir(exist_ok=True)
        with atomic(self._folder / f"{name}.npz") as scratch:
            np.savez(
                scratch,
                index=json.dumps(index).encode(),
                seeds=np.concatenate([piece.seeds for piece in chunk.pieces]),
                rows=np.concatenate([piece.rows.ravel() for piece in chunk.pieces]),
                delays=np.concatenate([piece.delays.ravel() for piece in chunk.pieces]),
            )

    def read(self, name: str) -> Chunk | None:
        """Read a chunk, unless its file is missing, damaged or not the chunk of this name."""
        arrays = read_arrays(self._folder / f"{name}.npz")
        if "index" not in arrays:
            return None
        index = json.loads(arrays["index"].item())
        if index["name"] != name:
            return None

        def take(array: str, *shape: int) -> np.ndarray:
            part, arrays[array] = np.split(arrays[array], [np.prod(shape)])
            return part.reshape(shape)

        pieces = []
        for key, runs, header, bins in index["pieces"]:
            names = index["headers"][header]
            rows = take("rows", runs, len(names))
            pieces.append(Piece(key, take("seeds", runs), names, rows, take("delays", *bins)))
        return Chunk(pieces, index["backend"])


class Runs:
    """A grid's results, as far as they are known."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.done = np.zeros((len(grid.points), len(grid.seeds)), bool)
        self.delays = [NO_DELAYS] * len(grid.points)
        """For each point, the amount of each type that its runs served with each delay."""
        self.backends: set[str] = set()
        real = jax.dtypes.canonicalize_dtype(float)
        self._table = np.full((len(grid.measures), *self.done.shape), np.nan, real)
        self._places = {name: place for place, name in enumerate(grid.measures)}
        # Points that compute the same have one key, and share their runs.
        self._points = collections.defaultdict(list)
        for index, point in enumerate(grid.points):
            self._points[point.key].append(index)

    @property
    def columns(self) -> Columns:
        """Each measure as (points, seeds). It is NaN at a point that has no such device or type."""
        return dict(zip(self.grid.measures, self._table, strict=True))

    def add(self, chunk: Chunk | None) -> None:
        """Take those pieces of a chunk that belong to the grid and are not known yet."""
        if chunk is None:
            return
        for key, seeds, names, rows, delays in chunk.pieces:
            places = np.searchsorted(self.grid.seeds, seeds).clip(max=len(self.grid.seeds) - 1)
            # A piece's delays are pooled over its seeds, so it is taken whole or not at all.
            if (self.grid.seeds[places] != seeds).any():
                continue
            known = [column for column, name in enumerate(names) if name in self._places]
            measures = np.array([self._places[names[column]] for column in known])[:, None]
            for point in self._points.get(key, ()):
                if not self.done[point, places].any():
                    self._table[measures, point, places] = rows.T[known]
                    self.done[point, places] = True
                    self.delays[point] = _padded_sum(self.delays[point], delays)
                    self.backends.add(chunk.backend)

    def missing(self) -> dict[int, Job]:
        """Return the job that each unfinished point still needs. Equal points are computed once."""
        return {
            first: self.grid.points[first].job._replace(seeds=self.grid.seeds[~self.done[first]])
            for first, *_ in self._points.values()
            if not self.done[first].all()
        }

    def workloads(self, size: ChunkSize, planned: bool = False) -> Iterator[Workload]:
        """Yield the missing runs in chunks. They share programs, unless that is `planned`."""
        missing = self.missing()
        jobs = list(missing.values())
        if not planned:
            jobs = sharing(jobs)
        work = list(zip(missing, jobs, strict=True))
        if not callable(size):
            yield from self._cut(work, size)
            return
        # A chunk that ended one program and began the next would give each a second width.
        for members in by_program(ready(jobs)):
            room = size([jobs[index] for index in members])
            for workload in self._cut([work[index] for index in members], room):
                yield workload._replace(room=room)

    def _cut(self, work: Sequence[tuple[int, Job]], size: int) -> Iterator[Workload]:
        """Yield the runs of some points' jobs, `size` at a time."""
        parts: list[tuple[int, Job]] = []
        free = size
        for point, job in work:
            seeds = job.seeds
            while len(seeds):
                taken = seeds[:free]
                parts.append((point, job._replace(seeds=taken)))
                seeds = seeds[free:]
                free -= len(taken)
                if not free:
                    yield self._workload(parts)
                    parts = []
                    free = size
        if parts:
            yield self._workload(parts)

    def _workload(self, parts: Sequence[tuple[int, Job]]) -> Workload:
        keys = [self.grid.points[point].key for point, _ in parts]
        jobs = [job for _, job in parts]
        # The name starts with the number of its first run, so that files are read in their order.
        seed = np.searchsorted(self.grid.seeds, jobs[0].seeds[0])
        first_run = parts[0][0] * len(self.grid.seeds) + seed
        content = digest(keys, [job.seeds.tolist() for job in jobs])
        return Workload(f"{first_run:08d}-{content[:16]}", keys, jobs)


def _padded_sum(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Add two histograms that may end at different delays."""
    total = np.zeros(np.maximum(first.shape, second.shape))
    for part in first, second:
        total[: part.shape[0], : part.shape[1]] += part
    return total
