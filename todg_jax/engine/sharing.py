"""Which small networks share a serial program. Compiling one often takes longer than its runs."""

import collections
from collections.abc import Hashable, Iterable, Sequence

import jax
import numpy as np

from todg_jax._arrays import round_up
from todg_jax._tracing import on_host
from todg_jax.backends.serial.vectors import WIDE_LANES
from todg_jax.core.job import Job
from todg_jax.core.model import model_of
from todg_jax.core.result import BaseResult
from todg_jax.world.world import Shape, World

# These seconds decide only how long a job takes, and never its result.
_COMPILATION = 2.0
_LINK_SECONDS = 1e-9
_QUEUE_SECONDS = 5e-8
_MOST_SIDE = 256
"""Up to so many devices and channels, the serial auction rounds alike in arrays of any size."""
_MOST_VMS = 1024
"""More would make a small network hold the memory of a large one."""


def _slot_seconds(shape: Shape) -> float:
    """Estimate one slot in arrays of this shape, or return inf if they cannot be shared."""
    devices, channels, servers, types = shape
    if max(devices, channels) > _MOST_SIDE or servers * types > _MOST_VMS:
        return np.inf
    links = devices * channels * servers
    return _LINK_SECONDS * links + _QUEUE_SECONDS * (devices + servers * types)


def _kind(job: Job) -> Hashable | None:
    """Return what jobs need in common to share a program, or None for one that needs its own."""
    _, policy, measures = job.inputs
    # A subclass or a user's measure could see the added devices, and an array would not fit them.
    if not vars(type(policy)).get("allows_padding") or any(map(np.ndim, jax.tree.leaves(policy))):
        return None
    program = job.program
    if measures or program.matcher != "auction" or program.recorded_slots or program.finds_warmup:
        return None
    return program, jax.tree.structure(policy)


def _form(scenario: World) -> Hashable | None:
    """Return what scenarios need in common to share a program, or None if this one cannot."""
    if _slot_seconds(Shape.of(scenario)) == np.inf:
        return None
    return model_of(scenario).padding_form(scenario)


def _grouped(slots: dict[Shape, int]) -> dict[Shape, Shape]:
    """Return the larger shape of each shape that should share one, from the slots played in each.

    Largest first, each shape joins the group that it slows least, if that beats compiling.
    """

    def around(group: list[Shape]) -> Shape:
        return Shape(*map(max, zip(*group, strict=True)))

    def seconds(group: list[Shape]) -> float:
        return sum(slots[shape] for shape in group) * _slot_seconds(around(group))

    groups: list[list[Shape]] = []
    for shape in sorted(slots, key=_slot_seconds, reverse=True):
        added = [seconds([*group, shape]) - seconds(group) for group in groups]
        if min(added, default=np.inf) < _COMPILATION + seconds([shape]):
            groups[np.argmin(added)].append(shape)
        else:
            groups.append([shape])
    rooms: dict[Shape, Shape] = {}
    for group in groups:
        if len(group) > 1:
            # Devices that only fill up the last vector cost nothing.
            devices = round_up(around(group).devices, WIDE_LANES)
            rooms |= dict.fromkeys(group, around(group)._replace(devices=devices))
    return rooms


def shared_shapes(
    scenarios: Sequence[World], kinds: Iterable[Hashable | None], slots: Iterable[int]
) -> list[Shape | None]:
    """Return the shape in which to play so many slots of each scenario, or None for its own.

    Only work of one kind shares a program, and work of the kind None shares none.
    """
    shapes = list(map(Shape.of, scenarios))
    if len(set(shapes)) < 2:
        return [None] * len(shapes)
    keys = list(zip(kinds, map(_form, scenarios), strict=True))
    work: dict[tuple, dict[Shape, int]] = collections.defaultdict(collections.Counter)
    for key, shape, count in zip(keys, shapes, slots, strict=True):
        work[key][shape] += count
    rooms = {key: _grouped(counts) for key, counts in work.items() if None not in key}
    return [rooms.get(key, {}).get(shape) for key, shape in zip(keys, shapes, strict=True)]


def sharing(jobs: Sequence[Job]) -> list[Job]:
    """Return the jobs, each with the shape of the program that it should share."""
    slots = [len(job.seeds) * job.slots_played for job in jobs]
    shapes = shared_shapes([job.inputs.scenario for job in jobs], map(_kind, jobs), slots)
    return [
        job._replace(program=job.program._replace(shared_shape=shape))
        for job, shape in zip(jobs, shapes, strict=True)
    ]


def padded(job: Job) -> Job:
    """Return the job with its scenario in the arrays of the program that it shares."""
    if job.program.shared_shape is None:
        return job
    scenario = model_of(job.inputs.scenario).padded(job.inputs.scenario, job.program.shared_shape)
    return job._replace(inputs=job.inputs._replace(scenario=on_host(scenario)))


def cropped(job: Job, result: BaseResult) -> BaseResult:
    """Return a job's result without the devices and types that padding has added."""
    if job.program.shared_shape is None:
        return result
    return result.of_first(job.inputs.scenario.devices, job.inputs.scenario.types)
