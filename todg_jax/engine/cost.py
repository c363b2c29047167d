"""The cost model: how long a slot should take on a CPU core, and on a GPU.

`backend="auto"` prices the `Work` that `expected_work` estimates from a job's sizes. The benchmark
behind docs/background/gpu.md counts that work in compiled programs and real auctions, prices it
with the same `Card.seconds`, and fails if the estimate is far off. No GPU has been timed.

The constants are those of the default model. Any other scales them by its `Model.slot_work`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax

from todg_jax.backends.batched import TEAM
from todg_jax.backends.batched.backend import Batched
from todg_jax.core.job import Job
from todg_jax.core.model import model_of
from todg_jax.engine import batches

COMPILATION = 10.0
"""The seconds that a program takes to compile for a GPU, beyond those for a CPU."""

# A core's seconds, fitted to `scripts/bench growth` on a CPU with AVX-512. A slot of `paper`
# comes to 6.8 microseconds, and to 9.9 with percentiles.
_CORE_DEVICE = 1e-7
_CORE_PERCENTILES = 7e-8  # For each device.
_CORE_LINK = 5e-10
_CORE_PAIR = 1e-9  # For each pair of a device and a channel.
_CORE_STATION_LINK = 1e-8  # The auction for stations, fitted to `city`.

# A GPU's seconds. They are assumptions, at a clock of 1.4 GHz.
_KERNEL = 4e-6
_STOP = 10e-6
_OPERATION = 1 / (64 * 1.4e9)  # A multiprocessor has 64 lanes for whole numbers.
_BID = 0.9e-6  # About 300 instructions, each of which waits 4 cycles for the one before.
_STEP = 0.3e-6  # About 55 such instructions, and 200 cycles for a load from the L2 cache.
_TEAMS_AT_ONCE = 16  # A multiprocessor's 4 schedulers each fill those 4 cycles with other teams.
_PLAIN_BANDWIDTH = 6e9  # For each multiprocessor of a card without stacked memory.

# The work in a slot of the batched form, fitted to the benchmark's counts.
_KERNELS = 65
_STOPS = 1.5
_DEVICE_BYTES = 10_000  # Mostly the ledger's, at 32 bytes for a gathered number.
_DEVICE_OPERATIONS = 7000
_LINK_OPERATIONS = 42  # Mostly the random generator's.
_PAIR_BYTES = 20
_BIDS_PER_MATCH = 2.5
_ROUNDS = 230  # Of the portable auction, until the slowest of a batch has ended.
_ROUND_STOPS = 0.25


class _Round(NamedTuple):
    """One round of a portable auction. Bytes and operations are for each weight."""

    kernels: float
    bytes: float
    operations: float


_TABLE_ROUND = _Round(kernels=5.5, bytes=8, operations=30)
_STATION_ROUND = _Round(kernels=9.5, bytes=27, operations=18)


class Bidding(NamedTuple):
    """The length of one auction in the kernel, or the sum of several."""

    bids: float = 0
    steps: float = 0
    """In each step of a bid, the team looks at 32 items."""

    @property
    def seconds(self) -> float:
        """The time that one team takes for it."""
        return self.bids * _BID + self.steps * _STEP


class Work(NamedTuple):
    """What one slot of a whole batch asks of a GPU."""

    kernels: float
    stops: float
    """The times that the GPU waits for the host to learn how a loop or a branch goes on."""
    bytes: float
    operations: float
    slowest_auction: Bidding = Bidding()
    all_auctions: Bidding = Bidding()


class Card(NamedTuple):
    """A GPU, as far as the model knows it."""

    multiprocessors: int
    bandwidth: float
    """The bytes that its memory moves in a second."""

    @classmethod
    def of(cls, device: jax.Device) -> "Card":
        """Describe a device. JAX does not tell its bandwidth, so that is guessed from its kind."""
        multiprocessors = getattr(device, "core_count", A100.multiprocessors)
        # Compute capabilities 6.0, 7.0, 8.0, 9.0 and 10.x are the cards with stacked memory.
        capability = str(getattr(device, "compute_capability", "8.0"))
        stacked = capability in ("6.0", "7.0", "8.0", "9.0") or capability.startswith("10.")
        each = A100.bandwidth / A100.multiprocessors if stacked else _PLAIN_BANDWIDTH
        return cls(multiprocessors, multiprocessors * each)

    def seconds(self, work: Work) -> dict[str, float]:
        """Price each part of some work. The model lets none of them overlap another."""
        crowd = work.all_auctions.seconds / (_TEAMS_AT_ONCE * self.multiprocessors)
        return {
            "launches": work.kernels * _KERNEL + work.stops * _STOP,
            "memory": work.bytes / self.bandwidth,
            "arithmetic": work.operations * _OPERATION / self.multiprocessors,
            "bidding": work.slowest_auction.seconds + crowd,
        }


A100 = Card(multiprocessors=108, bandwidth=1.5e12)


def _has_station_auction(job: Job) -> bool:
    return job.inputs.scenario.stations and job.program.matcher == "auction"


def _weights(job: Job) -> int:
    """Count the weights that a job's matcher is given."""
    if _has_station_auction(job):
        return job.links
    scenario = job.inputs.scenario
    return job.tabled_links or scenario.devices * scenario.channels


def core_slot(job: Job) -> float:
    """Return the seconds that one core takes for one slot of one run."""
    scenario = job.inputs.scenario
    each_device = _CORE_DEVICE
    if job.program.percentiles:
        each_device += _CORE_PERCENTILES
    work = model_of(scenario).slot_work(job)
    seconds = work.on_a_core * scenario.devices * each_device
    if not work.matches:
        return seconds
    each_weight = _CORE_STATION_LINK if _has_station_auction(job) else _CORE_PAIR
    matching = job.links * _CORE_LINK + _weights(job) * each_weight
    return seconds + matching / int(job.clock.delta)


def _expected_auctions(devices: int, channels: int, lanes: int) -> tuple[Bidding, Bidding]:
    """Return the slowest auction of a batch, and the sum of all, as fitted to runs of TODG."""
    bids = _BIDS_PER_MATCH * min(devices, channels)
    # Price wars give the number of bids an exponential tail, so the most grows with log(lanes).
    most = bids + 4 * math.sqrt(bids) * math.log(lanes)
    steps = math.ceil(channels / TEAM)
    return Bidding(most, most * steps), Bidding(lanes * bids, lanes * bids * steps)


def expected_work(job: Job, backend: Batched, lanes: int, matching_share: float = 1) -> Work:
    """Estimate a slot of a batch of runs like this job's, which matches in a share of its slots."""
    scenario = job.inputs.scenario
    work = model_of(scenario).slot_work(job)
    if not work.matches:
        matching_share = 0
    devices = work.in_a_batch * scenario.devices
    pairs = _weights(job)
    each_round = _TABLE_ROUND
    slowest = every = Bidding()
    if job.program.matcher != "auction":
        # The exact matchers take about a round for each pair of matched devices.
        rounds = max(_ROUNDS, min(scenario.devices, pairs // scenario.devices) ** 2)
    elif scenario.stations:
        rounds = _ROUNDS
        each_round = _STATION_ROUND
    elif not backend.kernel:
        rounds = _ROUNDS
    else:
        rounds = 0
        slowest, every = _expected_auctions(scenario.devices, scenario.channels, lanes)

    matching_bytes = pairs * (_PAIR_BYTES + rounds * each_round.bytes)
    matching_operations = job.links * _LINK_OPERATIONS + pairs * rounds * each_round.operations
    # The bytes were counted in float32.
    words = jax.dtypes.canonicalize_dtype(float).itemsize // 4
    run_bytes = words * (devices * _DEVICE_BYTES + matching_share * matching_bytes)
    run_operations = devices * _DEVICE_OPERATIONS + matching_share * matching_operations
    return Work(
        kernels=_KERNELS + matching_share * rounds * each_round.kernels,
        stops=_STOPS + matching_share * rounds * _ROUND_STOPS,
        bytes=lanes * run_bytes,
        operations=lanes * run_operations,
        slowest_auction=Bidding(*(matching_share * count for count in slowest)),
        all_auctions=Bidding(*(matching_share * count for count in every)),
    )


def seconds_on_cores(jobs: Sequence[Job], threads: int) -> float:
    """Return how long so many cores take for some jobs. A run cannot be split among cores."""
    each = [job.slots_played * core_slot(job) for job in jobs]
    total = sum(len(job.seeds) * seconds for job, seconds in zip(jobs, each, strict=True))
    return max(total / threads, *each)


def batch_seconds(jobs: Sequence[Job], backend: Batched, lanes: int, device: jax.Device) -> float:
    """Return how long a GPU takes for one batch, whose lanes hold runs of these jobs."""
    # The whole batch matches in any slot in which one of its runs does.
    deltas = {int(job.clock.delta) for job in jobs}
    matching_share = min(1, sum(1 / delta for delta in deltas))
    work = expected_work(jobs[0], backend, lanes, matching_share)
    return max(job.slots_played for job in jobs) * sum(Card.of(device).seconds(work).values())


def seconds_on_devices(
    jobs: Sequence[Job], backend: Batched, devices: Sequence[jax.Device]
) -> float:
    """Return how long some GPUs take for some jobs, with the time to compile them."""
    jobs = [batches.shortened(job) for job in jobs]
    busy = [0.0] * len(devices)
    for number, batch in enumerate(batches.plan(jobs, backend, devices)):
        members = [jobs[index] for index in {index for index, _ in batch.runs}]
        turn = number % len(devices)
        busy[turn] += batch_seconds(members, backend, batch.lanes, devices[turn])
    return max(busy) + COMPILATION * len(batches.by_program(jobs))
