"""From a scenario's description of a process, in Mbit and seconds, to a `Process` in slots."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from todg_jax._checks import is_traced, whole
from todg_jax.specs.section import ProcessSection, Section, Sizes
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

MOST_MIXED, MOST_TASKS = 16, 10_000


def _constant(spec: ProcessSection) -> Process:
    spec.allow("kind value")
    return Constant(spec.per_slot("value"))


def _uniform(spec: ProcessSection) -> Process:
    spec.allow("kind low high")
    low, high = spec.per_slot("low", 0.0), spec.per_slot("high")
    spec.require(low <= high, "low must not be above high")
    return Uniform(low, high)


def _poisson(spec: ProcessSection) -> Process:
    spec.allow("kind rate size cap")
    cap = whole(f"{spec.prefix}cap", spec.required("cap"), 1, MOST_TASKS)
    rate, size = spec.per_slot("rate"), spec.values("size")
    if not is_traced((rate, size)):
        from scipy.special import pdtr, pdtrc

        # The mean of min(X, cap) for a Poisson X is rate * P(X < cap) + cap * P(X > cap).
        kept = size * (rate * pdtr(cap - 1, rate) + cap * pdtrc(cap, rate))
        warn_of_cap(spec, np.sum(kept), np.sum(size * rate))
    return Poisson(rate, size, cap)


def _spell(name: str, seconds: Any, sizes: Sizes) -> Any:
    if not is_traced(seconds) and np.min(seconds) < sizes.slot:
        raise ValueError(f"{name} must be at least one slot, {sizes.slot:g} s")
    return seconds / sizes.slot


def _on_off(spec: ProcessSection) -> Process:
    spec.allow("kind process mean_on mean_off")
    inner = build_process(
        spec.required("process"), f"{spec.prefix}process", spec.sizes, spec.located
    )
    spec.require(
        not any(isinstance(part, OnOff) for part in inner.walk()), "process cannot be on_off too"
    )
    spells = (
        _spell(spec.prefix + key, spec.values(key), spec.sizes) for key in ("mean_on", "mean_off")
    )
    return OnOff(inner, *spells)


def _fading(spec: ProcessSection) -> Process:
    rician = spec.choice("kind", _KINDS) == "rician"
    spec.allow("kind bandwidth snr_db correlation cap path_loss reference" + " k_factor" * rician)
    spec.require(spec.links, "kind: fading describes capacity only")
    spec.require(
        spec.located or "path_loss" not in spec, "path_loss needs the scenario's positions"
    )
    correlation = spec.values("correlation", 0.0)
    spec.require(correlation <= 1, "correlation must be from 0 to 1")
    return Fading(
        bandwidth=spec.per_slot("bandwidth"),
        snr=_linear_snr(spec),
        k=spec.values("k_factor") if rician else 0.0,
        correlation=correlation,
        cap=spec.per_slot("cap"),
        exponent=spec.values("path_loss", 0.0),
        reference=spec.values("reference", 100.0, positive=True),
    )


def _linear_snr(spec: ProcessSection) -> Any:
    decibels = spec.required("snr_db")
    if not is_traced(decibels):
        decibels = np.asarray(decibels)
        spec.require(
            decibels.dtype.kind in "iuf" and abs(decibels) < 200,
            "snr_db must be a number of decibels within 200 of 0",
        )
    return Section({"snr_db": 10 ** (decibels / 10)}, spec.prefix).spread("snr_db", spec.sizes)


_KINDS: dict[str, Callable[[ProcessSection], Process]] = {
    "constant": _constant,
    "uniform": _uniform,
    "poisson": _poisson,
    "on_off": _on_off,
    "trace": build_trace,
    "rayleigh": _fading,
    "rician": _fading,
}


def build_process(keys: Any, name: str, sizes: Sizes, located: bool) -> Process:
    """A mapping with a `kind` or a `_target_`, a `Process`, a list of those by type or device, or
    numbers for a constant."""
    if isinstance(keys, Mapping) and "_target_" in keys:
        keys = instantiate(name, keys, Process)
    if isinstance(keys, Process):
        return Plugged(keys, sizes.slot)
    if isinstance(keys, Mapping):
        spec = ProcessSection(keys, name, sizes, located)
        return _KINDS[spec.choice("kind", _KINDS)](spec)
    if not (isinstance(keys, list) and any(isinstance(entry, Mapping | Process) for entry in keys)):
        values = Section({name: keys}, "").spread(name, sizes, vms=name.startswith("service"))
        return Constant(values * sizes.slot)
    texts = [str(id(entry)) if isinstance(entry, Process) else repr(entry) for entry in keys]
    distinct = list(dict.fromkeys(texts))
    if len(distinct) > MOST_MIXED:
        raise ValueError(
            f"{name} lists {len(distinct)} different processes and the limit is {MOST_MIXED}; "
            "give one process lists of parameters instead"
        )
    places = [texts.index(text) for text in distinct]
    parts = tuple(build_process(keys[i], f"{name}[{i}]", sizes, located) for i in places)
    choice = np.array([distinct.index(text) for text in texts], np.int32)
    return Mix(parts, choice[sizes.entries(name, len(keys), name.startswith("service"))])


def build_uptime(keys: Any, sizes: Sizes) -> Process:
    """Whether each server is up: random spells, or a list of scheduled outages."""
    if not isinstance(keys, list):
        spec = Section(keys, "outages.")
        spec.allow("mean_up mean_down")
        spells = (
            _spell(f"outages.{key}", spec.number(key), sizes) for key in ("mean_up", "mean_down")
        )
        return OnOff(Constant(1.0), *spells)
    spans = np.zeros((len(keys), 2, sizes.servers), np.int32)
    for index, entry in enumerate(keys):
        spec = Section(entry, f"outages[{index}].")
        spec.allow("server start end")
        server = whole(f"{spec.prefix}server", spec.required("server"), 0, sizes.servers - 1)
        start, end = spec.number("start"), spec.number("end")
        if end <= start:
            raise ValueError(f"{spec.prefix}end must be after its start")
        slots = np.floor(start / sizes.slot + 1e-9), np.ceil(end / sizes.slot - 1e-9)
        spans[index, :, server] = np.minimum(slots, 2**31 - 1)
    return Downtime(spans)
