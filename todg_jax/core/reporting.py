"""What a sweep takes and reports for a model. The defaults work from its catalogue alone.

Some methods are given a sweep's grid or tables. Their types belong to a higher layer, hence `Any`.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from todg_jax.core.catalogue import Catalogue, Quantity
from todg_jax.core.distribution import HISTOGRAMS
from todg_jax.core.job import Job
from todg_jax.core.result import BaseResult

Columns = dict[str, np.ndarray]
"""Some runs' measures, by name."""
_PLOTTED = 2
"""By default so many measures are plotted beside the score, which fills a row of panels."""


class Printed(NamedTuple):
    """A column of the summary that the command prints, if the summary has it."""

    name: str
    form: str
    """The format of its numbers, such as ".3f"."""
    meaning: str
    interval: bool = False
    heading: str = ""
    """What it is called, if not by its name."""


class FirstFormat(NamedTuple):
    """What it takes to continue a sweep of format 1, which only the default model has."""

    fields: Sequence[str]
    """The fields of a scenario, in the order in which that format hashed their numbers."""
    revised: tuple[type, ...]
    """The policies whose rules have been corrected since."""
    measures: Callable[[Sequence[Job]], list[str]]
    """The only measures that it stored."""


class Reporting:
    """A model's keys, columns and remarks in a sweep."""

    default_policy: ClassVar[str | None] = None
    """The policy in conf/policy that runs if the user names none."""
    parameters: ClassVar[Sequence[str]] = ()
    """The keys of conf/sweep.yaml whose default values go to the model's policies."""
    limits: ClassVar[Sequence[str]] = ()
    """Those of the parameters from which a policy may choose others."""
    tuned: ClassVar[Sequence[str]] = ()
    """Those of the parameters that a deadline may choose."""
    plain_keys: ClassVar[Mapping[str, Any] | None] = None
    """Keys that, with its counts, make a scenario which is quick to build at any size."""
    has_optimum: ClassVar[bool] = False
    """Whether `optima` bounds the score."""
    first_format: ClassVar[FirstFormat | None] = None

    def described(self, catalogue: Catalogue) -> Catalogue:
        """Say what a sweep plots, and describe the columns and keys that only sweeps have."""
        aims = catalogue.paired[1:]
        costs = [name for name in aims if catalogue.quantities[name].better == "lower"]
        # A frontier's title says that up and to the left is better.
        if catalogue.quantities[catalogue.score].better != "higher":
            costs = []
        return catalogue._replace(
            curves=catalogue.curves or aims[:_PLOTTED],
            costs=catalogue.costs or costs[:_PLOTTED],
        )

    def prepared(self, job: Job) -> Job:
        """Return a point's job in the form in which a sweep runs it."""
        return job

    def measures(self, kind: type[BaseResult], jobs: Sequence[Job]) -> list[str]:
        """List the built-in columns of a sweep of these jobs, starting with the score."""
        names = [kind.catalogue.score, *kind.always_measured()]
        if jobs[0].program.percentiles:
            names += kind.on_request()
        left_out = self.left_out(jobs)
        names = [name for name in _tabulated(names) if name not in left_out]
        types = range(max(job.inputs.scenario.types for job in jobs))
        by_type = [name for name in names if name.startswith("type_")]
        in_all = [name for name in names if name not in by_type]
        return in_all + [f"{name}_{index}" for name in by_type for index in types]

    def left_out(self, jobs: Sequence[Job]) -> set[str]:
        """Name the measures that say nothing about any of these jobs."""
        if any(job.program.finds_warmup for job in jobs):
            return set()
        return {"warmup_slots"}

    def columns(self, job: Job, result: Any) -> Columns:
        """Return all that any sweep with this job may report, the user's measures included."""
        return result.columns([*_tabulated(result.measures()), *result.own_measures()])

    def optima(self, scenarios: Sequence[Any]) -> list[Callable[[], float]]:
        """Return for each scenario a function that finds the best score of any policy."""
        return []

    def series(self, history: Any) -> Columns:
        """Return each of the catalogue's `series` for the first run of a history."""
        return {}

    def printed(self, catalogue: Catalogue) -> Sequence[Sequence[Printed]]:
        """List the tables that the command prints. The first one starts with the score."""
        table = []
        for name in catalogue.paired:
            meaning = catalogue.quantities.get(name, Quantity(name)).caption
            table.append(Printed(name, ".4g", meaning, interval=True))
        return [table]

    def notes_on_keys(self, config: dict[str, Any], given: set[str], grid: Any) -> Iterable[str]:
        """Remark, before a sweep runs, on keys that do not have the effect one may expect."""
        return ()

    def notes_on_runs(self, grid: Any, runs: Any) -> Iterable[str]:
        """Remark on anything in the table of runs that could mislead."""
        return ()

    def cautions(self, summary: Any) -> Iterable[str]:
        """Give the warnings that are printed under the summary."""
        return ()


def _tabulated(names: Iterable[str]) -> list[str]:
    """Leave out the measures that have too many entries to get a column for each."""
    distinct = dict.fromkeys(names)
    return [name for name in distinct if name not in HISTOGRAMS and not name.startswith("device_")]
