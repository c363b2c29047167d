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

from todg_jax._checks import memory_limit
from todg_jax._tracing import is_key
from todg_jax._types import Tree
from todg_jax.backends.batched.backend import COMPILER_OPTIONS, LANES, REPLAY_OPTIONS, Batched
from todg_jax.backends.options import jitted
from todg_jax.core.job import Clock, Inputs, Job, Program
from todg_jax.core.model import model_of
from todg_jax.core.result import BaseResult
from todg_jax.engine.devices import first_line
from todg_jax.engine.memory import run_bytes
from todg_jax.engine.run import run
from todg_jax.engine.threads import Done, in_threads, joined, rows_of

_MOST_LANES = 16384
_SHARED_SIZE = 4096
"""Arrays above this size, such as traces, are held once if all lanes have the same."""


class Batch(NamedTuple):
    """Runs that differ only in numbers."""

    runs: list[tuple[int, int]]
    """Each one's job, and its place among that job's seeds."""
    lanes: int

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


def together(
    program: Program, backend: Batched, inputs: Inputs, seeds: Array, clock: Clock
) -> BaseResult:
    """The runs as part of a caller's program."""
    return jax.vmap(lambda seed: run(program, backend, inputs, seed, clock), axis_name=LANES)(seeds)


def _batch_runs(
    program: Program,
    backend: Batched,
    structure: Tree,
    shared: dict[int, Array],
    stacked: dict[int, Array],
    seeds: Array,
    clocks: Clock,
) -> BaseResult:
    """The inputs' leaves, by their places, are `shared` by all lanes or `stacked` over them."""

    def lane(own: dict[int, Array], seed: Array, clock: Clock) -> BaseResult:
        inputs = structure.unflatten(leaf for _, leaf in sorted((shared | own).items()))
        return run(program, backend, inputs, seed, clock)

    return jax.vmap(lane, axis_name=LANES)(stacked, seeds, clocks)


def batch_runs(backend: Batched) -> jax.stages.Wrapped:
    replay = REPLAY_OPTIONS if backend.replay else ()
    return jitted(_batch_runs, 3, (*replay, *COMPILER_OPTIONS))


def shortened(job: Job) -> Job:
    """Return the job with the window of its first attempt."""
    return job.with_window(model_of(job.inputs.scenario).first_batched_window(job))


def most_lanes(job: Job, backend: Batched, devices: Sequence[jax.Device], own: int = 0) -> int:
    """Return how many such runs fit in half of each device, with `own` bytes of inputs each."""
    host = memory_limit() / 4
    memory = min((device.memory_stats() or {}).get("bytes_limit", host) for device in devices)
    return int(np.clip(memory / 2 / (run_bytes(job, backend) + own), 1, _MOST_LANES))


def by_program(jobs: Sequence[Job]) -> list[list[int]]:
    """Return the places of some ready jobs, in groups that can share a batch."""
    groups = collections.defaultdict(list)
    for index, job in enumerate(jobs):
        leaves, structure = jax.tree.flatten(job.inputs)
        groups[job.program, structure, tuple((x.shape, x.dtype) for x in leaves)].append(index)
    return list(groups.values())


def plan(
    jobs: Sequence[Job], backend: Batched, devices: Sequence[jax.Device], room: int = 0
) -> list[Batch]:
    """Return the fewest batches that hold the runs and keep the devices busy, evenly filled.

    They are as wide as they would be for `room` runs of each program, if that is more.
    """
    batches = []
    for members in by_program(jobs):
        members.sort(key=lambda index: int(jobs[index].clock.slots))
        runs = [(index, place) for index in members for place in range(len(jobs[index].seeds))]
        shared = _shared([jobs[index] for index in members])
        leaves = jax.tree.leaves(jobs[members[0]].inputs)
        own = sum(leaf.nbytes for place, leaf in enumerate(leaves) if place not in shared)
        most = most_lanes(jobs[members[0]], backend, devices, own)
        planned = max(len(runs), room)
        count = len(devices) * math.ceil(planned / most / len(devices))
        size = math.ceil(planned / count)
        # Widths come in steps of at most a sixteenth, so that similar batches share a program.
        step = max(1, 2 ** (size.bit_length() - 5))
        lanes = min(most, step * math.ceil(size / step))
        batches += [Batch(runs[i : i + size], lanes) for i in range(0, len(runs), size)]
    return batches


def _shared(jobs: Sequence[Job]) -> dict[int, Array]:
    """The large leaves that are the same in all these jobs, by their places."""
    columns = zip(*(jax.tree.leaves(job.inputs) for job in jobs), strict=True)
    return {
        place: first
        for place, (first, *others) in enumerate(columns)
        if first.size > _SHARED_SIZE
        and all(
            np.array_equal(first, x) for x in {id(x): x for x in others if x is not first}.values()
        )
    }


def arguments(jobs: Sequence[Job], batch: Batch) -> tuple[Tree, ...]:
    """What `batch_runs` takes after the backend. Spare lanes repeat the last run."""
    runs = batch.runs + batch.runs[-1:] * (batch.lanes - len(batch.runs))
    members, lane_of = np.unique([index for index, _ in runs], return_inverse=True)
    own = [jobs[index] for index in members]
    shared = _shared(own)

    def stack(*leaves: Array) -> np.ndarray | Array:
        return (jnp if is_key(leaves[0]) else np).stack(leaves)[lane_of]

    columns = enumerate(zip(*(jax.tree.leaves(job.inputs) for job in own), strict=True))
    return (
        jax.tree.structure(own[0].inputs),
        shared,
        {place: stack(*leaves) for place, leaves in columns if place not in shared},
        np.array([jobs[index].seeds[place] for index, place in runs]),
        jax.tree.map(stack, *(job.clock for job in own)),
    )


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
                waiting = _narrowed([batch, *waiting], batch.lanes)
            else:
                warnings.warn(f"{failure}, so the CPU takes its runs", stacklevel=2)
                run_on_cores(batch)

    in_threads(serve, range(len(devices)), len(devices))
    return [joined([rows for _, rows in sorted(parts[i].items())]) for i in range(len(jobs))]


def _narrowed(batches: Sequence[Batch], too_wide: int) -> list[Batch]:
    """Halve all the batches of a width that has failed, so that they need not fail one by one."""
    narrower = []
    for batch in batches:
        narrower += batch.halves() if batch.lanes == too_wide else [batch]
    return narrower
