"""Counting on a CPU what depends on the data: the trips of loops, and the bids of auctions."""

import collections
import contextlib
import math
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import numpy as np
from jax import lax

from todg_jax.backends.batched import TEAM, warp_auction
from todg_jax.backends.batched.backend import Batched
from todg_jax.backends.serial.backend import Serial
from todg_jax.core.job import Job
from todg_jax.engine.cost import Bidding
from todg_jax.engine.placement import run_jobs
from todg_jax.matching.auction import parallel_auction


@contextlib.contextmanager
def named_loops(counts: collections.Counter | None = None) -> Iterator[None]:
    """Put each loop in a scope named after its body. With `counts`, count its passes and trips."""

    def named(loop: Callable, place: int) -> Callable:
        def wrapped(*arguments: object, **options: object) -> object:
            body = arguments[place]
            name = f"loop_{body.__name__}"

            def tick(key: str) -> None:
                if counts is not None:
                    jax.debug.callback(lambda: counts.update([key]))

            def counted(*carry: object) -> object:
                tick(name)
                return body(*carry)

            tick(f"{name} passes")
            with jax.named_scope(name):
                return loop(*arguments[:place], counted, *arguments[place + 1 :], **options)

        return wrapped

    jax.clear_caches()
    with mock.patch.multiple(
        lax, while_loop=named(lax.while_loop, 1), fori_loop=named(lax.fori_loop, 2)
    ):
        yield


def _mean_trips(work: Callable[[], object]) -> dict[str, float]:
    """Return the mean trips of each loop that some work runs."""
    counts: collections.Counter = collections.Counter()
    with named_loops(counts):
        jax.block_until_ready(work())
        jax.effects_barrier()
    return {name: counts[name] / counts[f"{name} passes"] for name in counts if " " not in name}


def portable_trips(weights: np.ndarray) -> dict[str, float]:
    """Count the portable auction's trips, for some batches of weights (runs, channels, devices)."""
    return _mean_trips(lambda: list(map(jax.jit(jax.vmap(parallel_auction)), weights)))


@contextlib.contextmanager
def _recording() -> Iterator[list[np.ndarray]]:
    """Collect the bids (runs, 2) of each launch of the kernel."""
    bids = []
    launch = warp_auction.launch

    def watched(weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        channel, made = launch(weights)
        jax.debug.callback(lambda made: bids.append(np.array(made)), made)
        return channel, made

    with mock.patch.object(warp_auction, "launch", watched):
        yield bids
        jax.effects_barrier()


def trips_in_lock_step(job: Job, kernel: bool = False) -> dict[str, float]:
    """Run a job as a batch, and return its loops' mean trips."""
    return _mean_trips(lambda: run_jobs([job], Batched(kernel)))


def in_lock_step(job: Job) -> tuple[dict[str, float], np.ndarray]:
    """Run a job as a batch. Return its loops' mean trips, and its bids (slots, runs, 2)."""
    with _recording() as bids:
        trips = trips_in_lock_step(job, kernel=True)
    return trips, np.stack(bids)


def bids_of_one_run(job: Job) -> np.ndarray:
    """Return the kernel's bids (slots, 1, 2) in a serial run, which is far quicker on a CPU."""

    def matcher(weights: jax.Array) -> jax.Array:
        return warp_auction.kernel_auction(weights.T).channel

    job = job._replace(program=job.program._replace(matcher=matcher))
    with _recording() as bids:
        run_jobs([job], Serial(kernel=False))
    return np.stack(bids)


def auctions(bids: np.ndarray, job: Job, runs: int) -> tuple[Bidding, Bidding]:
    """Return the slowest of so many auctions and their sum, on average, from a sample (n, 2).

    The slowest has the most bids and the most steps, even where those are two auctions.
    """
    scenario = job.inputs.scenario
    steps = bids @ [math.ceil(scenario.channels / TEAM), math.ceil(scenario.devices / TEAM)]
    sample = np.sort([bids.sum(1), steps])
    # The greatest of `runs` draws is one of the k least of n with probability (k / n) ** runs.
    chance = np.diff(np.linspace(0, 1, len(bids) + 1) ** runs)
    return Bidding(*sample @ chance), Bidding(*runs * sample.mean(1))
