"""Which small networks share a serial program. Compiling one often takes longer than its runs."""

import collections
from collections.abc import Hashable, Iterable, Sequence

import jax
import numpy as np

from todg_jax._tracing import on_host
from todg_jax.core.job import Inputs, Job
from todg_jax.core.model import model_of
from todg_jax.core.result import BaseResult
from todg_jax.world.world import Shape, World

_COMPILATION = 2.0
"""Seconds. This model decides only how long a job takes, and never its result."""
_MOST_SIDE, _MOST_VMS = 256, 1024
"""The serial auction rounds alike up to that side. The VMs set the memory."""


def _slot_seconds(shape: Shape) -> float:
    devices, channels, servers, types = shape
    return 1e-9 * devices * channels * servers + 5e-8 * (devices + servers * types)


def _fits(shape: Shape) -> bool:
    sides, vms = max(shape.devices, shape.channels), shape.servers * shape.types
    return sides <= _MOST_SIDE and vms <= _MOST_VMS


def _kind(job: Job) -> Hashable | None:
    """What jobs must have in common to share a program, or None for one that needs its own."""
    program, (_, policy, measures) = job.program, job.inputs
    own = (
        not vars(type(policy)).get("allows_padding")
        or any(map(np.ndim, jax.tree.leaves(policy)))
        or program.matcher != "auction"
        or (program.recorded_slots or program.finds_warmup or measures)
    )
    return None if own else (program, jax.tree.structure(policy))


def _form(scenario: World) -> Hashable | None:
    if not _fits(Shape.of(scenario)):
        return None
    return model_of(scenario).padding_form(scenario)


def _grouped(slots: dict[Shape, int]) -> dict[Shape, Shape]:
    """Largest first, each shape joins the group that it slows least, if that beats compiling."""
    groups: list[list[Shape]] = []

    def around(group: list[Shape]) -> Shape:
        return Shape(*map(max, zip(*group, strict=True)))

    def seconds(group: list[Shape]) -> float:
        room = around(group)
        return sum(map(slots.__getitem__, group)) * _slot_seconds(room) if _fits(room) else np.inf

    for shape in sorted(slots, key=_slot_seconds, reverse=True):
        added = [seconds([*group, shape]) - seconds(group) for group in groups]
        if min(added, default=np.inf) < _COMPILATION + seconds([shape]):
            groups[np.argmin(added)].append(shape)
        else:
            groups.append([shape])
    return {
        shape: room._replace(devices=room.devices + -room.devices % 16)
        for group in groups
        if len(group) > 1
        for room in [around(group)]
        for shape in group
    }


def shared_shapes(
    scenarios: Sequence[World], kinds: Iterable[Hashable | None], slots: Iterable[int]
) -> list[Shape | None]:
    """The shape in which to play so many slots of each scenario, if not in its own.

    Only work of one kind shares a program, and work of the kind None shares none.
    """
    shapes = list(map(Shape.of, scenarios))
    if len(set(shapes)) < 2:
        return [None] * len(shapes)
    keys = list(zip(kinds, map(_form, scenarios), strict=True))
    work: dict[tuple, dict[Shape, int]] = collections.defaultdict(collections.Counter)
    for key, shape, count in zip(keys, shapes, slots, strict=True):
        work[key][shape] += count
    rooms = {key: {} if None in key else _grouped(own) for key, own in work.items()}
    return [rooms[key].get(shape) for key, shape in zip(keys, shapes, strict=True)]


def sharing(jobs: Sequence[Job]) -> list[Job]:
    """The jobs, each with the shape of the program that it should share."""
    shapes = shared_shapes(
        [job.inputs.scenario for job in jobs],
        map(_kind, jobs),
        (len(job.seeds) * job.slots_played for job in jobs),
    )
    return [
        job._replace(program=job.program._replace(shared_shape=shape))
        for job, shape in zip(jobs, shapes, strict=True)
    ]


def padded_inputs(job: Job) -> Inputs:
    """What the job's program takes."""
    if job.program.shared_shape is None:
        return job.inputs
    scenario = model_of(job.inputs.scenario).padded(job.inputs.scenario, job.program.shared_shape)
    return job.inputs._replace(scenario=on_host(scenario))


def cropped(job: Job, result: BaseResult) -> BaseResult:
    """A result of that program, without the added devices and types."""
    if job.program.shared_shape is None:
        return result
    return result.of_first(job.inputs.scenario.devices, job.inputs.scenario.types)
