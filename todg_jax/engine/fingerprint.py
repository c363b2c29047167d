"""What a job really computes, as a hash under which sweeps and trainings store their work.

The hash covers every number that enters a run. Built-in code is known by the release. A user's own
code is known by the program that JAX traces from it, which holds every constant and helper that it
reads, wherever they are written, and none of its comments.
"""

import hashlib
import re
import uuid
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from todg_jax._tracing import is_key
from todg_jax._types import Real, Tree
from todg_jax._version import __version__
from todg_jax.core.job import Clock, Inputs, Job
from todg_jax.core.measure import Measure
from todg_jax.core.policy import BasePolicy
from todg_jax.core.policy_file import name_of
from todg_jax.core.result import BaseResult
from todg_jax.engine.placement import run_anywhere
from todg_jax.engine.ready import ready
from todg_jax.engine.signature import signature_of
from todg_jax.matching.matchers import Distributed

_KEY_DIGITS = 20
"""With 80 bits, two jobs of a study do not share a key by chance."""
_ANY_CLOCK = Clock(slots=4, warmup=1, delta=2)
"""All jobs are traced with this clock, so that the hash of their code does not depend on theirs."""


def digest(*parts: object) -> str:
    """Hash some values by their text."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def as_numpy(leaf: Tree) -> np.ndarray:
    """Return the numbers of a leaf, also if it is a PRNG key."""
    if is_key(leaf):
        leaf = jax.random.key_data(leaf)
    return np.asarray(leaf)


def _numbers_digest(tree: Tree) -> str:
    """Hash the leaves of a tree. Floats count to the precision of the run."""
    hashed = hashlib.sha256()
    for leaf in map(as_numpy, jax.tree.leaves(tree)):
        if leaf.dtype.kind == "f":
            leaf = leaf.astype(jax.dtypes.canonicalize_dtype(float))
        hashed.update(str(leaf.shape).encode() + leaf.astype(np.float64).tobytes())
    return hashed.hexdigest()


def tree_digest(tree: Tree) -> str:
    """Hash a pytree's classes, sizes and numbers, in the same way in every process.

    A function in it counts by its name, without its address. `code_of` knows what it does.
    """
    structure = re.sub(r" at 0x[0-9a-fA-F]+", "", str(jax.tree.structure(tree)))
    return digest(structure, _numbers_digest(tree))


def _users_classes(structure: jax.tree_util.PyTreeDef) -> set[type]:
    """Return the classes in a pytree that are neither Python's nor this package's."""
    classes = set().union(*map(_users_classes, structure.children()))
    # A leaf has no data.
    kind, _ = structure.node_data() or (tuple, None)
    if kind.__module__.partition(".")[0] not in ("builtins", "todg_jax"):
        classes.add(kind)
    return classes


def require_importable(jobs: Iterable[Job]) -> None:
    """Refuse a class that would travel to a worker by value, and so cease to be a pytree."""
    for structure in {jax.tree.structure(job.inputs) for job in jobs}:
        for kind in _users_classes(structure):
            if kind.__module__ == "__main__" or "<locals>" in kind.__qualname__:
                raise ValueError(
                    f"workers cannot import {kind.__name__}; move it from your script or notebook "
                    "to a module"
                )


class Edition(Measure):
    """A measure of nothing, which makes JAX trace a job anew for each `code`.

    JAX keeps the program that it traced for a class, even after a constant that the class reads
    has changed.
    """

    code: str

    def sample(self, slot: Tree) -> Tree:
        return ()

    def report(self, combined: Tree, network: Tree, slots: Real) -> Mapping[str, Array]:
        return {}


class Code(NamedTuple):
    """What is known of the code that a job runs."""

    digest: str = ""
    own: bool = False
    """Whether some of it is the user's."""
    columns: Sequence[str] = ()
    """The columns of a table that the user's measures fill."""

    def marked(self, job: Job) -> Job:
        """Return a job in a form for which JAX has no program of other code."""
        if not self.own:
            return job
        measures = (*job.inputs.measures, Edition(self.digest))
        return job._replace(inputs=job.inputs._replace(measures=measures))


def _has_built_in_matcher(job: Job) -> bool:
    return isinstance(job.program.matcher, str | Distributed)


def code_of(job: Job) -> Code:
    """Hash the code that a job runs. If some is the user's, the job is traced but not compiled."""
    structure = jax.tree.structure(job.inputs)
    if _has_built_in_matcher(job) and not _users_classes(structure):
        return Code(digest(str(structure), job.program))

    def run(inputs: Inputs) -> BaseResult:
        probe = Job(job.program, _ANY_CLOCK, inputs, seeds=np.zeros(1, np.uint32))
        never_traced = Code(uuid.uuid4().hex, own=True)
        return run_anywhere([never_traced.marked(probe)], "serial")[0]

    traced = jax.jit(run, keep_unused=True).trace(ready([job])[0].inputs)
    lowered = traced.lower(lowering_platforms=("cpu",))
    blank = jax.tree.map(lambda part: np.zeros(part.shape), lowered.out_info)
    columns = list(blank.columns(blank.own_measures()))
    return Code(digest(lowered.as_text()), own=True, columns=columns)


def named_parts(job: Job, policy: BasePolicy, code: Code) -> dict[str, Tree]:
    """Return the parts of a job's fingerprint apart, so that an error can name one that changed."""
    matcher = job.program.matcher
    return {
        "release of todg-jax": __version__,
        "precision": jax.dtypes.canonicalize_dtype(float).name,
        "scenario": tree_digest(job.inputs.scenario),
        # The job's own policy may have lost its delta to the clock.
        "policy": tree_digest(policy),
        "matcher": repr(matcher) if _has_built_in_matcher(job) else name_of(matcher),
        "set of measures": [tree_digest(job.inputs.measures), job.program.percentiles],
        "length of run": [job.clock.slots, job.clock.warmup, job.program.finds_warmup],
        "version of your own policy, process, measure or matcher": code.own and code.digest,
    }


class Identities:
    """Hashes the jobs of one sweep, and each of their programs and scenarios only once."""

    def __init__(self) -> None:
        self.codes: dict[Hashable, Code] = {}
        self._scenarios: dict[int, str] = {}

    def of(self, job: Job) -> tuple[Job, str]:
        """Return the job to run, and its fingerprint as one key."""
        scenario, policy, measures = job.inputs
        signature = signature_of(job)
        if signature not in self.codes:
            self.codes[signature] = code_of(job)
        if id(scenario) not in self._scenarios:
            self._scenarios[id(scenario)] = _numbers_digest(scenario)
        code = self.codes[signature]
        numbers = self._scenarios[id(scenario)], _numbers_digest((policy, measures))
        key = digest(__version__, jax.enable_x64.value, code.digest, tuple(job.clock), numbers)
        return code.marked(job), key[:_KEY_DIGITS]
