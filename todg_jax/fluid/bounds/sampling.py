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


def _parts(*processes: Process | None) -> list[Process]:
    return [part for process in processes if process is not None for part in process.walk()]


def _of_links(scenario: Scenario) -> list[Process]:
    return _parts(scenario.capacity, scenario.send_limit, scenario.uptime)


def parts(scenario: Scenario) -> list[Process]:
    """Every process of a scenario, and all those inside them."""
    return _of_links(scenario) + _parts(scenario.arrivals, scenario.service)


def _track_period(scenario: Scenario, wraps: bool) -> list[int]:
    layout = scenario.layout
    return [layout.period] if layout and layout.tracks and layout.tracks.wraps == wraps else []


def ends(scenario: Scenario) -> list[int]:
    """The first and the last slot at which a record runs out. A world without an end has none."""
    if scenario.horizon is not None:
        return [scenario.horizon]
    traces = [part for part in parts(scenario) if isinstance(part, Trace) and part.end != "wrap"]
    lengths = [int(length) for trace in traces for length in np.ravel(trace.length)]
    lengths += _track_period(scenario, wraps=False)
    return sorted({min(lengths), max(lengths)}) if lengths else []


def period(scenario: Scenario, whole: bool = False) -> int:
    """The slots after which an endless world's links repeat, or with `whole` all of it; or else all
    that a run can have."""
    repeating = parts(scenario) if whole else _of_links(scenario)
    moving = scenario.layout is not None and scenario.layout.speed is not None
    if moving or any(isinstance(part, Plugged) for part in repeating):
        return _LAST_SLOT
    traces = [part for part in repeating if isinstance(part, Trace)]
    lengths = {int(length) for trace in traces for length in np.ravel(trace.length)}
    return min(math.lcm(*lengths, *_track_period(scenario, wraps=True)), _LAST_SLOT)


def without_scheduled_outages(scenario: Scenario) -> Scenario:
    """The scenario as it is once its outages are over. No policy is the worse for that."""
    if isinstance(scenario.uptime, Downtime):
        return scenario.replace(uptime=None)
    return scenario


def over(scenario: Scenario, end: int | None) -> Scenario:
    """The scenario with the means of a run up to `end`, or of an endless one."""

    def averaged(part: object) -> object:
        if isinstance(part, Downtime) and end is None:
            return part.replace(spans=0 * part.spans)
        if not isinstance(part, Trace) or end is None or part.shifted:
            return part
        total = np.concatenate([[0], np.cumsum(part.values, dtype=np.float64)])
        start, length = np.asarray(part.start), np.asarray(part.length)
        laps, rest = np.divmod(end, length) if part.end == "wrap" else (0, np.minimum(end, length))
        held = (end - laps * length - rest) * np.asarray(part.values)[start + length - 1]
        sums = laps * (total[start + length] - total[start]) + total[start + rest] - total[start]
        return part.replace(average=(sums + held) / end)

    return jax.tree.map(averaged, scenario, is_leaf=lambda part: isinstance(part, Trace | Downtime))


def mean_rates(scenario: Scenario) -> tuple[PerDevice, PerVM]:
    """What arrives at each device and what each VM can serve, per slot on average."""
    arrivals = scenario.arrivals.mean() * scenario.arrival_scale
    service = scenario.service.mean() * scenario.service_scale
    if scenario.uptime is not None:
        service = service * jnp.reshape(scenario.uptime.mean(), (-1, 1))
    vms = scenario.servers, scenario.types
    return jnp.broadcast_to(arrivals, scenario.devices), jnp.broadcast_to(service, vms)


def hides_rare_slots(scenario: Scenario) -> bool:
    """Whether the links may be at their maximum in a few slots that a sample misses.

    Fading and Poisson links have thin tails, and caps that are often far beyond them.
    """
    links = _of_links(scenario)
    layout = scenario.layout
    moving = layout is not None and (layout.speed is not None or layout.tracks is not None)
    spiky = moving or any(isinstance(part, Trace | OnOff | Plugged) for part in links)
    return spiky and not any(isinstance(part, Fading | Poisson) for part in links)


def spread(span: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` slots below `span`: one at random from each of so many equal stretches."""
    return (
        ((np.arange(count) + rng.random(count)) * (span / count)).astype(np.int32).clip(0, span - 1)
    )
