"""From the tracks in a scenario's files, in seconds, to paths whose corners are on whole slots."""

from collections.abc import Sequence

import numpy as np

from todg_jax.files.positions import Positions, Track
from todg_jax.files.slots import in_slots, usual_step
from todg_jax.files.text import warn
from todg_jax.specs.section import LAST_SLOT, Section
from todg_jax.world.layout import Tracks

_CLOCK_DECIMALS = 6
"""A float holds a Unix time to a quarter of a microsecond."""
_MOST_IDLE = 100
"""Files that span so many times what they record were hardly made with one clock."""


def read_end(places: Section) -> str:
    """Read what a device does after its track."""
    return places.choice("end", ("hold", "wrap", "leave"), "hold")


def joined_tracks(places: Section, files: Sequence[Positions]) -> list[Track | None]:
    """List the track of each device in the files, or None for one that stands still."""
    # Devices that come and go only make sense on one clock.
    usual = "shared" if read_end(places) == "leave" else "own"
    shared = places.choice("clock", ("own", "shared"), usual) == "shared"
    timed = [file for file in files if file.tracks]
    earliest = None
    if shared and len(timed) > 1:
        earliest = _earliest(places, timed)
    tracks: list[Track | None] = []
    for file in files:
        if not file.tracks:
            tracks += [None] * len(file.points)
            continue
        delay = 0.0
        if earliest is not None and file.start is not None:
            delay = round(file.start - earliest, _CLOCK_DECIMALS)
        tracks += [track._replace(seconds=track.seconds + delay) for track in file.tracks]
    return tracks


def _earliest(places: Section, files: Sequence[Positions]) -> float:
    """Return the first time in any of these files, which are to share a clock."""
    starts = [file.start for file in files if file.start is not None]
    unknown = "device_file has dates that may have the day or the month first; give time_format"
    places.require(len(starts) == len(files), unknown)
    recorded = sum(max(track.seconds[-1] for track in file.tracks or ()) for file in files)
    spread = max(starts) - min(starts)
    if spread > _MOST_IDLE * recorded > 0:
        warn(
            "positions.device_file",
            f"the files start up to {spread:,.0f} s apart, and record only {recorded:,.0f} s; "
            "give clock: own to start them together",
        )
    return min(starts)


def in_whole_slots(
    tracks: Sequence[Track | None], starts: np.ndarray, slot: float, end: str
) -> tuple[Tracks, int]:
    """Return the devices' paths, and the slots after which all have ended or repeat."""
    period = _period([track.seconds for track in tracks if track], slot, end)
    corners = []
    points = []
    stays = []
    for track, start in zip(tracks, starts, strict=True):
        if track is None:
            corners.append(np.zeros(1))
            points.append(start[None])
            stays.append((0, LAST_SLOT))
            continue
        times = in_slots(track.seconds, slot)
        # With a corner on each side of every sample, the position is exact in every slot.
        corners.append(np.unique(np.concatenate([[0], np.floor(times), np.ceil(times)])))
        points.append(np.column_stack([np.interp(corners[-1], times, x) for x in track.points.T]))
        stays.append((np.ceil(times[0]), np.floor(times[-1])))
    lengths = np.array([len(path) for path in corners], np.int32)
    ends = np.cumsum(lengths, dtype=np.int32)
    paths = Tracks(
        slots=np.concatenate(corners).astype(np.int32),
        points=np.concatenate(points),
        first=ends - lengths,
        last=ends - 1,
        longest=int(lengths.max()),
        wraps=end == "wrap",
    )
    if end == "leave":
        paths = paths.replace(stays=np.array(stays).astype(np.int32).T)
    return paths, period


def _period(clocks: Sequence[np.ndarray], slot: float, end: str) -> int:
    """Count the slots up to the end of the last track."""
    last = max(clocks, key=lambda seconds: seconds[-1])
    period = np.ceil(in_slots(last[-1], slot)) + 1
    if end == "wrap":
        # The way back to the start takes as long as any other step.
        period = np.ceil(in_slots(last[-1] + usual_step(last), slot))
    if period >= LAST_SLOT:
        raise ValueError(
            f"positions.device_file spans {period:,.0f} slots, over the limit of 2**31; check "
            "slot and positions.time_format"
        )
    return max(int(period), 1)
