"""Batched runs on JAX's default devices: a lane to a run, and a thread to a device."""

import collections
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from todg_jax._arrays import round_up
from todg_jax._checks import memory_limit
from todg_jax._tracing import is_key
from todg_jax._types import Tree
from todg_jax.backends.batched.backend import COMPILER_OPTIONS, LANES, REPLAY_OPTIONS, Batched
from todg_jax.backends.options import jitted
from todg_jax.core.job import Clock, Job, Program
from todg_jax.core.model import model_of
from todg_jax.core.result import BaseResult
from todg_jax.engine.devices import first_line
from todg_jax.engine.memory import run_bytes
from todg_jax.engine.run import run
from todg_jax.engine.signature import signature_of
from todg_jax.engine.threads import Done, in_threads, joined, rows_of

_MOST_LANES = 16384
"""So many runs fill any GPU, and a wider batch would only report its progress less often."""
_WIDTH_BITS = 5
"""A batch's width is rounded up to so many binary digits, so similar batches share a program."""
_SHARED_SIZE = 4096
"""Arrays above this size, such as traces, are held once if all lanes have the same."""


class Batch(NamedTuple):
    """Runs that differ only in numbers, and so can go in lock step."""

    runs: list[tuple[int, int]]
    """Each run's job, and its place among that job's seeds."""
    lanes: int
    """The width of the program. It may exceed the number of runs."""

    def parts(self) -> Iterator[tuple[int, list[int], slice]]:
        """Yield each job that has runs here, with their places among its seeds and their lanes."""
        first = 0
        for index, runs in itertools.groupby(self.runs, lambda run: run[0]):
            places = [place for _, place in runs]
            yield index, places, slice(first, first + len(places))
            first += len(places)

    def halves(self) -> list["Batch"]:
        """Return the same runs in batches of half the width."""
        lanes = math.ceil(self.lanes / 2)
        return [Batch(self.runs[i : i + lanes], lanes) for i in range(0, len(self.runs), lanes)]


def _batch_runs(
    program: Program,
    backend: Batched,
    structure: Tree,
    shared: dict[int, Array],
    stacked: dict[int, Array],
    seeds: Array,
    clocks: Clock,
) -> BaseResult:
    """Run a batch. Each leaf of its inputs is `shared` by all lanes or `stacked`, by its place."""

    def lane(unshared: dict[int, Array], seed: Array, clock: Clock) -> BaseResult:
        leaves = shared | unshared
        inputs = structure.unflatten(leaves[place] for place in sorted(leaves))
        return run(program, backend, inputs, seed, clock)

    return jax.vmap(lane, axis_name=LANES)(stacked, seeds, clocks)


def batch_runs(backend: Batched) -> jax.stages.Wrapped:
    """Return the compiled function that runs a batch."""
    replay = REPLAY_OPTIONS if backend.replay else ()
    return jitted(_batch_runs, 3, (*replay, *COMPILER_OPTIONS))


def shortened(job: Job) -> Job:
    """Return the job with the window of its first attempt."""
    return job.with_window(model_of(job.inputs.scenario).first_batched_window(job))


def most_lanes(job: Job, backend: Batched, devices: Sequence[jax.Device], inputs: int = 0) -> int:
    """Count the runs of a job that fit in half of each device, with `inputs` more bytes each."""
    # A CPU reports no limit. Its batches share the main memory with everything else.
    host = memory_limit() / 4
    memory = min((device.memory_stats() or {}).get("bytes_limit", host) for device in devices)
    return int(np.clip(memory / 2 / (run_bytes(job, backend) + inputs), 1, _MOST_LANES))


def by_program(jobs: Sequence[Job]) -> list[list[int]]:
    """Return the places of some ready jobs, in groups that can share a compiled program."""
    groups = collections.defaultdict(list)
    for index, job in enumerate(jobs):
        groups[signature_of(job)].append(index)
    return list(groups.values())


def plan(
    jobs: Sequence[Job], backend: Batched, devices: Sequence[jax.Device], room: int = 0
) -> list[Batch]:
    """Return the fewest batches that hold the runs and keep the devices busy, evenly filled.

    They are as wide as they would be for `room` runs of each program, if that is more.
    """
    batches = []
    for members in by_program(jobs):
        # A batch lasts as long as its longest run, so runs of like length go together.
        members.sort(key=lambda index: int(jobs[index].clock.slots))
        runs = [(index, place) for index in members for place in range(len(jobs[index].seeds))]
        _, unshared = _split_leaves([jobs[index] for index in members])
        lane_bytes = sum(column[0].nbytes for column in unshared.values())
        most = most_lanes(jobs[members[0]], backend, devices, lane_bytes)
        planned = max(len(runs), room)
        count = round_up(math.ceil(planned / most), len(devices))
        size = math.ceil(planned / count)
        lanes = min(most, round_up(size, 2 ** max(0, size.bit_length() - _WIDTH_BITS)))
        batches += [Batch(runs[i : i + size], lanes) for i in range(0, len(runs), size)]
    return batches


def _split_leaves(jobs: Sequence[Job]) -> tuple[dict[int, Array], dict[int, tuple[Array, ...]]]:
    """Return by place the large leaves that these jobs share, and each job's other leaves."""
    columns = dict(enumerate(zip(*(jax.tree.leaves(job.inputs) for job in jobs), strict=True)))
    shared = {}
    for place, (first, *others) in list(columns.items()):
        # Jobs mostly hold the very same array, which need not be compared.
        distinct = {id(leaf): leaf for leaf in others if leaf is not first}.values()
        if first.size > _SHARED_SIZE and all(np.array_equal(first, leaf) for leaf in distinct):
            shared[place] = columns.pop(place)[0]
    return shared, columns


def arguments(jobs: Sequence[Job], batch: Batch) -> tuple[Tree, ...]:
    """Return what `batch_runs` takes after the backend. Spare lanes repeat the last run."""
    runs = batch.runs + batch.runs[-1:] * (batch.lanes - len(batch.runs))
    indices, member_of_lane = np.unique([index for index, _ in runs], return_inverse=True)
    members = [jobs[index] for index in indices]

    def stack(*leaves: Array) -> np.ndarray | Array:
        # NumPy compiles nothing, but it cannot hold a PRNG key.
        library = jnp if is_key(leaves[0]) else np
        return library.stack(leaves)[member_of_lane]

    shared, unshared = _split_leaves(members)
    stacked = {place: stack(*column) for place, column in unshared.items()}
    seeds = np.array([jobs[index].seeds[place] for index, place in runs])
    clocks = jax.tree.map(stack, *(job.clock for job in members))
    return jax.tree.structure(members[0].inputs), shared, stacked, seeds, clocks


def launch(jobs: Sequence[Job], batch: Batch, backend: Batched, device: jax.Device) -> BaseResult:
    """Run one batch on a device, and bring all its lanes to the host."""
    structure, *arrays = arguments(jobs, batch)
    program = jobs[batch.runs[0][0]].program
    rows = batch_runs(backend)(program, backend, structure, *jax.device_put(arrays, device))
    return jax.device_get(rows)


def on_devices(
    jobs: Sequence[Job],
    backend: Batched,
    devices: Sequence[jax.Device],
    done: Done,
    room: int,
    on_cores: Callable[[list[Job]], list[BaseResult]],
) -> list[BaseResult]:
    """Run concrete jobs in batches.

    A batch for which the memory runs out is halved. One that fails otherwise goes to the cores.
    """
    batches = plan(jobs, backend, devices, room)
    # Each job's results are filed under the place of their first seed, and joined at the end.
    parts: dict[int, dict[int, BaseResult]] = collections.defaultdict(dict)

    def run_on(device: jax.Device, batch: Batch) -> None:
        rows = launch(jobs, batch, backend, device)
        for index, places, lanes in batch.parts():
            parts[index][places[0]] = rows_of(rows, lanes)
        done(len(batch.runs))

    def run_on_cores(batch: Batch) -> None:
        rest = [jobs[i]._replace(seeds=jobs[i].seeds[places]) for i, places, _ in batch.parts()]
        for (index, places, _), result in zip(batch.parts(), on_cores(rest), strict=True):
            parts[index][places[0]] = result

    def serve(turn: int) -> None:
        device = devices[turn]
        waiting = batches[turn :: len(devices)]
        while waiting:
            batch = waiting.pop(0)
            try:
                run_on(device, batch)
                continue
            except jax.errors.JaxRuntimeError as error:
                lacks_memory = getattr(error, "error_code_string", "") == "RESOURCE_EXHAUSTED"
                failure = f"a batch failed on {device.device_kind} ({first_line(error)})"
            if lacks_memory and batch.lanes > 1:
                warnings.warn(f"{failure}, so narrower ones are used", stacklevel=2)
                # The other batches of this width are halved too, so they need not fail one by one.
                too_wide = [batch] + [other for other in waiting if other.lanes == batch.lanes]
                waiting = [other for other in waiting if other.lanes != batch.lanes]
                waiting += [half for other in too_wide for half in other.halves()]
            else:
                warnings.warn(f"{failure}, so the CPU takes its runs", stacklevel=2)
                run_on_cores(batch)

    in_threads(serve, range(len(devices)), len(devices))
    return [joined([rows for _, rows in sorted(parts[i].items())]) for i in range(len(jobs))]
