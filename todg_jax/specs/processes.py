"""From a scenario's description of a process, in Mbit and seconds, to a `Process` in slots."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from todg_jax._checks import is_traced
from todg_jax.specs.section import LAST_SLOT, ROUNDING, ProcessSection, Section, Sizes
from todg_jax.specs.targets import instantiate
from todg_jax.specs.traces import build_trace, warn_of_cap
from todg_jax.world.plugged import Plugged
from todg_jax.world.processes import (
    Constant,
    Downtime,
    Mix,
    OnOff,
    Poisson,
    Process,
    Uniform,
)
from todg_jax.world.radio import Fading

MOST_MIXED = 16
"""Every process of a list is compiled, and is drawn in every slot."""
MOST_TASKS = 10_000
"""The greatest `cap` of a Poisson process, in tasks for each slot."""
_MOST_DECIBELS = 200
"""No link comes near this, and the linear ratio stays within the range of float32."""


def _constant(spec: ProcessSection) -> Process:
    spec.allow("kind value")
    return Constant(spec.per_slot("value"))


def _uniform(spec: ProcessSection) -> Process:
    spec.allow("kind low high")
    low = spec.per_slot("low", 0.0)
    high = spec.per_slot("high")
    spec.require(low <= high, "low must not be above high")
    return Uniform(low, high)


def _poisson(spec: ProcessSection) -> Process:
    spec.allow("kind rate size cap")
    cap = spec.whole("cap", 1, MOST_TASKS)
    rate = spec.per_slot("rate")
    size = spec.values("size")
    if not is_traced((rate, size)):
        from scipy.special import pdtr, pdtrc

        # The mean of min(X, cap) for a Poisson X is rate * P(X < cap) + cap * P(X > cap).
        kept = size * (rate * pdtr(cap - 1, rate) + cap * pdtrc(cap, rate))
        warn_of_cap(spec, np.sum(kept), np.sum(size * rate))
    return Poisson(rate, size, cap)


def _spell(spec: Section, key: str, seconds: Any, slot: float) -> Any:
    """The mean length in slots of a spell on or off, which `key` gives in seconds."""
    spec.require(seconds >= slot, f"{key} must be at least one slot, {slot:g} s")
    return seconds / slot


def _on_off(spec: ProcessSection) -> Process:
    spec.allow("kind process mean_on mean_off")
    name = f"{spec.prefix}process"
    inner = build_process(spec.required("process"), name, spec.sizes, spec.located)
    switches = any(isinstance(part, OnOff) for part in inner.walk())
    spec.require(not switches, "process cannot be on_off too")
    on = _spell(spec, "mean_on", spec.values("mean_on"), spec.sizes.slot)
    off = _spell(spec, "mean_off", spec.values("mean_off"), spec.sizes.slot)
    return OnOff(inner, on, off)


def _rayleigh(spec: ProcessSection, more_keys: str = "") -> Fading:
    spec.allow(f"kind bandwidth snr_db correlation cap path_loss reference {more_keys}")
    spec.require(spec.prefix.startswith("capacity"), "kind: fading describes capacity only")
    if "path_loss" in spec:
        spec.require(spec.located, "path_loss needs the scenario's positions")
    correlation = spec.values("correlation", 0.0)
    spec.require(correlation <= 1, "correlation must be from 0 to 1")
    return Fading(
        bandwidth=spec.per_slot("bandwidth"),
        snr=_linear_snr(spec),
        k=0.0,
        correlation=correlation,
        cap=spec.per_slot("cap"),
        exponent=spec.values("path_loss", 0.0),
        reference=spec.values("reference", 100.0, positive=True),
    )


def _rician(spec: ProcessSection) -> Process:
    return _rayleigh(spec, "k_factor").replace(k=spec.values("k_factor"))


def _linear_snr(spec: ProcessSection) -> Any:
    # Decibels may be negative, so they are checked here and spread only as a ratio.
    decibels = spec.required("snr_db")
    if not is_traced(decibels):
        decibels = np.asarray(decibels)
        sane = decibels.dtype.kind in "iuf" and abs(decibels) < _MOST_DECIBELS
        spec.require(sane, f"snr_db must be a number of decibels within {_MOST_DECIBELS} of 0")
    return spec.sizes.spread(f"{spec.prefix}snr_db", 10 ** (decibels / 10))


Kinds = Mapping[str, Callable[[ProcessSection], Process]]
_KINDS: Kinds = {
    "constant": _constant,
    "uniform": _uniform,
    "poisson": _poisson,
    "on_off": _on_off,
    "trace": build_trace,
    "rayleigh": _rayleigh,
    "rician": _rician,
}


def build_process(
    keys: Any, name: str, sizes: Sizes, located: bool, more: Kinds | None = None
) -> Process:
    """The process at the key `name`.

    It is given as a mapping with a `kind` or a `_target_`, as a `Process`, as a list of those by
    type or by device, or as numbers for a constant. A key may have `more` kinds of its own.
    """
    if isinstance(keys, Mapping) and "_target_" in keys:
        keys = instantiate(name, keys, Process)
    if isinstance(keys, Process):
        return Plugged(keys, sizes.slot)
    if isinstance(keys, Mapping):
        spec = ProcessSection(keys, name, sizes, located)
        kinds = {**_KINDS, **(more or {})}
        return kinds[spec.choice("kind", kinds)](spec)
    if isinstance(keys, list) and any(isinstance(entry, Mapping | Process) for entry in keys):
        return _mix(keys, name, sizes, located, more)
    return Constant(Section({name: keys}, "").spread(name, sizes) * sizes.slot)


def _by_identity(entry: Any) -> Any:
    """Put its id in the place of each process among some keys."""
    if isinstance(entry, Process):
        return f"process {id(entry)}"
    if isinstance(entry, Mapping):
        return {key: _by_identity(value) for key, value in entry.items()}
    if isinstance(entry, list):
        return list(map(_by_identity, entry))
    return entry


def _mix(entries: list[Any], name: str, sizes: Sizes, located: bool, more: Kinds | None) -> Process:
    """A list of processes, of which equal ones are built and drawn only once."""
    # An object's `repr` abridges its arrays, so only the same object counts as equal.
    texts = [repr(_by_identity(entry)) for entry in entries]
    distinct = list(dict.fromkeys(texts))
    if len(distinct) > MOST_MIXED:
        raise ValueError(
            f"{name} lists {len(distinct)} different processes and the limit is {MOST_MIXED}; "
            "give one process lists of parameters instead"
        )
    places = [texts.index(text) for text in distinct]
    parts = tuple(build_process(entries[i], f"{name}[{i}]", sizes, located, more) for i in places)
    choice = np.array([distinct.index(text) for text in texts], np.int32)
    return Mix(parts, choice[sizes.entries(name, len(entries))])


def build_uptime(keys: Any, sizes: Sizes) -> Process | None:
    """Whether each server is up, from random spells or a list of scheduled outages, if any."""
    if keys is None:
        return None
    if not isinstance(keys, list):
        spec = Section(keys, "outages.")
        spec.allow("mean_up mean_down")
        up = _spell(spec, "mean_up", spec.number("mean_up"), sizes.slot)
        down = _spell(spec, "mean_down", spec.number("mean_down"), sizes.slot)
        return OnOff(Constant(1.0), up, down)
    # Each outage has a start and an end for every server, which are both 0 at the other servers.
    spans = np.zeros((len(keys), 2, sizes.servers), np.int32)
    for index, entry in enumerate(keys):
        spec = Section(entry, f"outages[{index}].")
        spec.allow("server start end")
        server = spec.whole("server", 0, sizes.servers - 1)
        start = spec.number("start")
        end = spec.number("end")
        spec.require(end > start, "end must be after its start")
        # The server is down in every slot that the outage touches.
        slots = [np.floor(start / sizes.slot + ROUNDING), np.ceil(end / sizes.slot - ROUNDING)]
        spans[index, :, server] = np.minimum(slots, LAST_SLOT)
    return Downtime(spans)
