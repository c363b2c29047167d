"""Which slots stand for a world's long run."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from todg_jax._types import PerDevice, PerVM
from todg_jax.fluid.scenario import Scenario
from todg_jax.world.plugged import Plugged
from todg_jax.world.processes import Downtime, OnOff, Poisson, Process, Trace
from todg_jax.world.radio import Fading

_LAST_SLOT = 2**31 - 2**20
"""No run is longer."""


def _parts(*processes: Process | None) -> list[Process]:
    return [part for process in processes if process is not None for part in process.walk()]


def _of_links(scenario: Scenario) -> list[Process]:
    return _parts(scenario.capacity, scenario.send_limit, scenario.uptime)


def parts(scenario: Scenario) -> list[Process]:
    """List every process of a scenario, and all those inside them."""
    return _of_links(scenario) + _parts(scenario.arrivals, scenario.service)


def is_unknown(scenario: Scenario, processes: list[Process]) -> bool:
    """Tell whether movement, or one of some processes, changes at a pace that is not stated."""
    # A few seeds cannot stand for all the places and routes that the others draw.
    random_places = scenario.layout is not None and scenario.layout.is_random
    return random_places or any(isinstance(part, Plugged) for part in processes)


def _record_lengths(scenario: Scenario, traces: list[Trace], tracks_wrap: bool) -> set[int]:
    """Return the slots of some traces, and of the tracks if their wrapping is as given."""
    lengths = {int(length) for trace in traces for length in np.ravel(trace.length)}
    layout = scenario.layout
    if layout and layout.tracks and layout.tracks.wraps == tracks_wrap:
        lengths.add(layout.period)
    return lengths


def ends(scenario: Scenario) -> list[int]:
    """List the first and the last slot at which a record runs out. An endless world has none."""
    if scenario.horizon is not None:
        return [scenario.horizon]
    traces = [part for part in parts(scenario) if isinstance(part, Trace) and part.end != "wrap"]
    lengths = _record_lengths(scenario, traces, tracks_wrap=False)
    if not lengths:
        return []
    return sorted({min(lengths), max(lengths)})


def period(scenario: Scenario, whole: bool = False) -> int:
    """Count the slots after which an endless world's links repeat, or with `whole` all of it.

    If that is not known, it is all the slots that a run can have.
    """
    repeating = parts(scenario) if whole else _of_links(scenario)
    if is_unknown(scenario, repeating):
        return _LAST_SLOT
    traces = [part for part in repeating if isinstance(part, Trace)]
    return min(math.lcm(*_record_lengths(scenario, traces, tracks_wrap=True)), _LAST_SLOT)


def without_scheduled_outages(scenario: Scenario) -> Scenario:
    """Return the scenario as it is once its outages are over. No policy is the worse for that."""
    if isinstance(scenario.uptime, Downtime):
        return scenario.replace(uptime=None)
    return scenario


def _mean_until(trace: Trace, end: int) -> np.ndarray:
    """Return the mean of each of a trace's series over the slots before `end`."""
    below = np.concatenate([[0], np.cumsum(trace.values, dtype=np.float64)])
    start = np.asarray(trace.start)
    length = np.asarray(trace.length)
    laps = np.zeros_like(length)
    rest = np.minimum(end, length)
    if trace.end == "wrap":
        laps, rest = np.divmod(end, length)
    # A series that does not wrap holds its last value in the slots that are left.
    held = (end - laps * length - rest) * np.asarray(trace.values)[start + length - 1]
    played = laps * (below[start + length] - below[start]) + below[start + rest] - below[start]
    return (played + held) / end


def over(scenario: Scenario, end: int | None) -> Scenario:
    """Return the scenario with the means of a run up to `end`, or of an endless one."""

    def averaged(part: object) -> object:
        # An outage is nothing beside an endless run.
        if isinstance(part, Downtime) and end is None:
            return part.replace(spans=0 * part.spans)
        # A trace that starts anywhere has the same mean in a run of any length.
        if isinstance(part, Trace) and end is not None and not part.shifted:
            return part.replace(average=_mean_until(part, end))
        return part

    return jax.tree.map(averaged, scenario, is_leaf=lambda part: isinstance(part, Trace | Downtime))


def mean_rates(scenario: Scenario) -> tuple[PerDevice, PerVM]:
    """Return what arrives at each device and what each VM can serve, per slot on average."""
    arrivals = scenario.arrivals.mean() * scenario.arrival_scale
    service = scenario.service.mean() * scenario.service_scale
    if scenario.uptime is not None:
        service = service * jnp.reshape(scenario.uptime.mean(), (-1, 1))
    vms = scenario.servers, scenario.types
    return jnp.broadcast_to(arrivals, scenario.devices), jnp.broadcast_to(service, vms)


def hides_rare_slots(scenario: Scenario) -> bool:
    """Tell whether the links may be at their maximum in a few slots that a sample misses.

    Fading and Poisson links have thin tails, and caps that are often far beyond them.
    """
    processes = _of_links(scenario)
    if any(isinstance(part, Fading | Poisson) for part in processes):
        return False
    has_tracks = scenario.layout is not None and scenario.layout.tracks is not None
    has_spells = any(isinstance(part, Trace | OnOff) for part in processes)
    return has_tracks or has_spells or is_unknown(scenario, processes)


def spread(span: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw `count` slots below `span`: one from each of so many equal stretches."""
    slots = (np.arange(count) + rng.random(count)) * (span / count)
    return slots.astype(np.int32).clip(0, span - 1)
