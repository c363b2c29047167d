"""What a job really computes, as a hash under which sweeps and trainings store their work.

The hash covers every number that enters a run. Built-in code is known by the release. A user's own
code is known by the program that JAX traces from it, which holds every constant and helper that it
reads, wherever they are written, and none of its comments.
"""

import hashlib
import re
import uuid
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from todg_jax._tracing import is_key
from todg_jax._types import Real, Tree
from todg_jax._version import __version__
from todg_jax.core.job import Clock, Inputs, Job
from todg_jax.core.measure import Measure
from todg_jax.core.result import BaseResult
from todg_jax.engine.placement import ready, run_anywhere
from todg_jax.matching.matchers import Distributed
from todg_jax.world.world import World


class Edition(Measure):
    """Measures nothing. JAX keeps the program that it traced for a class, even after a constant
    that the class reads has changed. A job with another edition is traced anew."""

    code: str

    def sample(self, slot: Tree) -> Tree:
        return ()

    def report(self, combined: Tree, network: Tree, slots: Real) -> Mapping[str, Array]:
        return {}


def with_edition(job: Job, code: str) -> Job:
    """The job, in a form for which JAX has no program of other code."""
    return job._replace(inputs=job.inputs._replace(measures=(*job.inputs.measures, Edition(code))))


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _numbers(tree: Tree) -> str:
    """Floats count to the precision of the run."""
    found = hashlib.sha256()
    for part in jax.tree.leaves(tree):
        leaf = np.asarray(jax.random.key_data(part) if is_key(part) else part)
        if leaf.dtype.kind == "f":
            leaf = leaf.astype(jax.dtypes.canonicalize_dtype(float))
        found.update(str(leaf.shape).encode() + leaf.astype(np.float64).tobytes())
    return found.hexdigest()


def scenario_digest(scenario: World) -> str:
    return digest(str(jax.tree.structure(scenario)), _numbers(scenario))


def tree_digest(tree: Tree) -> str:
    """A pytree's classes, sizes and numbers, which are the same in every process.

    A function in it counts by its name, without its address. `code_of` knows what it does.
    """
    structure = re.sub(r" at 0x[0-9a-fA-F]+", "", str(jax.tree.structure(tree)))
    return digest(structure, _numbers(tree))


def _own_classes(structure: jax.tree_util.PyTreeDef) -> set[type]:
    kind, _ = structure.node_data() or (tuple, None)
    known = kind.__module__.partition(".")[0] in ("builtins", "todg_jax")
    return set.union(set() if known else {kind}, *map(_own_classes, structure.children()))


def require_importable(jobs: Iterable[Job]) -> None:
    """A class that travels to another process by value loses its fields as a pytree."""
    for structure in {jax.tree.structure(job.inputs) for job in jobs}:
        for kind in _own_classes(structure):
            if kind.__module__ == "__main__" or "<locals>" in kind.__qualname__:
                raise ValueError(
                    f"workers cannot import {kind.__name__}; move it from your script or notebook "
                    "to a module"
                )


class Code(NamedTuple):
    digest: str
    own: bool
    """Whether some of it is the user's."""
    columns: list[str]
    """Those of the user's measures."""


def code_of(job: Job) -> Code:
    """The code that a job runs."""
    structure = jax.tree.structure(job.inputs)
    if not _own_classes(structure) and isinstance(job.program.matcher, str | Distributed):
        return Code(digest(str(structure), job.program), False, [])

    def run(inputs: Inputs) -> BaseResult:
        probe = Job(job.program, Clock(4, 1, 2), inputs, np.zeros(1, np.uint32))
        return run_anywhere([with_edition(probe, uuid.uuid4().hex)], "serial")[0]

    traced = jax.jit(run, keep_unused=True).trace(ready([job])[0].inputs)
    lowered = traced.lower(lowering_platforms=("cpu",))
    blank = jax.tree.map(lambda part: np.zeros(part.shape), lowered.out_info)
    return Code(digest(lowered.as_text()), True, list(blank.columns(blank.own_measures())))


class Identities:
    """Hashes the jobs of one sweep, and each of their programs and scenarios only once."""

    def __init__(self) -> None:
        self.codes: dict[Hashable, Code] = {}
        self._scenarios: dict[int, str] = {}

    def of(self, job: Job) -> tuple[Job, str]:
        """The job to run, and its hash."""
        scenario, policy, measures = job.inputs
        leaves, structure = jax.tree.flatten(job.inputs)
        form = job.program, structure, tuple(map(np.shape, leaves))
        if form not in self.codes:
            self.codes[form] = code_of(job)
        if id(scenario) not in self._scenarios:
            self._scenarios[id(scenario)] = _numbers(scenario)
        code, numbers = (
            self.codes[form],
            (self._scenarios[id(scenario)], _numbers((policy, measures))),
        )
        key = digest(__version__, jax.enable_x64.value, code.digest, tuple(job.clock), numbers)
        return with_edition(job, code.digest) if code.own else job, key[:20]
