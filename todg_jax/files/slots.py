"""Samples at any times to one row a slot. Times are sorted, and start at 0."""

import numpy as np

from todg_jax.files.columns import Floats

# Times are kept to the nanosecond, so two that are closer than this many seconds are the same.
HALF_A_NANOSECOND = 0.5e-9
# So many floats stay in the processor's cache.
_PIECE = 2**15


def in_slots(seconds: Floats, slot: float) -> Floats:
    """Convert seconds to slots, exactly whole where they are at a boundary but for rounding."""
    times = np.asarray(seconds / slot)
    flat = times.reshape(-1)
    for start in range(0, len(flat), _PIECE):
        piece = flat[start : start + _PIECE]
        whole = np.round(piece)
        at_boundary = np.isclose(piece, whole, rtol=1e-14, atol=HALF_A_NANOSECOND / slot)
        np.copyto(piece, whole, where=at_boundary)
    return times


def usual_step(times: Floats) -> float:
    """Return the median step between distinct times, the lower one of a tie, or 0 for one time."""
    steps = np.diff(times)
    steps = steps[steps > 0]
    if not len(steps):
        return 0
    return float(np.quantile(steps, 0.5, method="lower", overwrite_input=True))


def evenness(steps: Floats) -> float:
    """Return the share of the steps that are within a tenth of their median."""
    if not len(steps):
        return 0.0
    return float(np.isclose(steps, np.median(steps), rtol=0.1, atol=0).mean())


def sum_per_slot(times: Floats, amounts: Floats, length: int) -> Floats:
    """Sum the amounts whose time, in slots, falls in each of `length` slots."""
    slots = times.astype(np.int64)
    firsts = _run_starts(slots)
    sums = np.zeros((length, amounts.shape[1]))
    with np.errstate(over="ignore"):  # The caller refuses an infinite sum, and names the file.
        sums[slots[firsts]] = np.add.reduceat(amounts, firsts)
    return sums


def mean_per_slot(edges: Floats, rates: Floats) -> Floats:
    """Average over each slot, where `rates[i]` holds from `edges[i]` to `edges[i + 1]`, in slots.

    Time is cut at both ends of each slot that has an edge in it. Between two cuts lies either one
    such slot, or a run of slots at one rate, so the work does not grow with the length of a gap.
    """
    cuts = np.floor(edges)
    cuts = cuts[_run_starts(cuts)]
    cuts = np.union1d(cuts, cuts + 1)
    cuts = cuts[cuts < edges[-1]]

    # Edges and cuts together make pieces, each of which has one rate and lies between two cuts.
    places = np.searchsorted(edges, cuts, side="right")
    shares = np.diff(np.insert(edges, places, cuts))
    held = np.insert(rates, places, rates[places - 1], axis=0)
    first_pieces = places + np.arange(len(places))

    # A piece of no length is dropped, so that its rate plays no part even if it is infinite.
    empty = np.flatnonzero(shares == 0)
    shares = np.delete(shares, empty)
    held = np.delete(held, empty, axis=0)
    first_pieces -= np.searchsorted(empty, first_pieces)

    # The lengths become shares of the time between two cuts, which weigh the rates.
    piece_counts = np.diff(first_pieces, append=len(shares))
    shares /= np.repeat(np.add.reduceat(shares, first_pieces), piece_counts)
    held *= shares[:, None]
    slot_counts = np.diff(cuts, append=np.ceil(edges[-1])).astype(np.int64)
    return np.repeat(np.add.reduceat(held, first_pieces), slot_counts, axis=0)


def _run_starts(values: np.ndarray) -> np.ndarray:
    """Find where each run of equal values starts."""
    return np.flatnonzero(np.append(len(values) > 0, values[1:] != values[:-1]))
