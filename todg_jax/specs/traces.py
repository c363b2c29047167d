"""From the keys of a `trace` process to the series that it replays."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from todg_jax._checks import fits_in_memory
from todg_jax.files.options import Options
from todg_jax.files.text import warn
from todg_jax.files.traces import checked, read_each, with_mean
from todg_jax.specs.keys import unwrapped
from todg_jax.specs.section import ProcessSection, is_of_vms
from todg_jax.world.processes import Process, Trace

_OPTIONS = {field.name for field in dataclasses.fields(Options)} - {"kind", "slot"}
_NOTABLE_CUT = 0.03
"""The share of a process's mean that its cap may cut off without a warning."""
_NO_CAP = 1e30
_COPIES = 3
"""A trace is held as it was read, as it is capped, and joined to the others."""


def warn_of_cap(spec: ProcessSection, kept: float, total: float) -> None:
    """Warn if a process's `cap` leaves notably less than the `total` that it would give."""
    if kept < (1 - _NOTABLE_CUT) * total:
        what = "total"
        if spec.prefix.startswith("arrivals"):
            what = "load"
        warn(f"{spec.prefix}cap", f"cuts {1 - kept / total:.0%} of the {what}; raise it")


def _series(spec: ProcessSection, repeating: bool) -> list[np.ndarray]:
    """Every column of the named files, in Mbit per slot."""
    slot = spec.sizes.slot
    samples = spec.choice("samples", ("rate", "amount", "count"), "rate")
    given = {key: value for key, value in spec.keys.items() if key in _OPTIONS}
    path = unwrapped(spec.required("path"))
    options = checked(path, {**given, "kind": samples, "slot": slot})
    # A mean is given for each second, whatever the samples are.
    mean = None if options.mean is None else options.mean * slot
    series = []
    size = 0
    for name, table, holds_rates in read_each(path, options, repeating):
        size += _COPIES * table.nbytes
        fits_in_memory(f"{spec.prefix}path", size, "give stop, or fewer files")
        if holds_rates:
            table = table * slot
        series += list(with_mean(name, table, mean).T)
    return series


def build_trace(spec: ProcessSection) -> Process:
    """The process that replays the columns of some files."""
    spec.allow(f"kind path samples end offsets cap {' '.join(sorted(_OPTIONS))}")
    end = spec.choice("end", ("wrap", "hold", "zero", "error"), "wrap")
    shifted = spec.flag("offsets", end == "wrap")
    spec.require(end == "wrap" or not shifted, "offsets needs end: wrap")
    uncut = _series(spec, end == "wrap")
    cap = spec.number("cap", _NO_CAP) * spec.sizes.slot
    series = [np.minimum(values, cap) for values in uncut]
    cells = spec.sizes.device_type.shape
    if is_of_vms(spec.prefix):
        cells = (spec.sizes.servers, spec.sizes.types)
    # The devices or VMs take the series in turn, and start again when those run out.
    taken = np.arange(np.prod(cells)).reshape(cells) % len(series)

    def in_each_cell(statistic: Callable[[np.ndarray], Any], among: list[np.ndarray]) -> np.ndarray:
        return np.array([statistic(values) for values in among])[taken]

    warn_of_cap(spec, in_each_cell(np.mean, series).sum(), in_each_cell(np.mean, uncut).sum())
    if end == "zero":
        # A trace that does not wrap holds its last value.
        series = [np.append(values, 0) for values in series]
    # All series lie end to end in one array, so that any number of them makes one program.
    length = np.array([len(values) for values in series], np.int32)
    return Trace(
        values=np.concatenate(series),
        start=(np.cumsum(length, dtype=np.int32) - length)[taken],
        length=length[taken],
        peak=in_each_cell(np.max, series),
        average=in_each_cell(np.mean, series),
        end=end,
        shifted=shifted,
        shortest=int(length[taken].min()),
    )
