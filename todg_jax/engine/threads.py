"""Threads, and gathering the results that they bring back."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

from todg_jax.core.result import BaseResult
from todg_jax.engine import settings

Item = TypeVar("Item")
Answer = TypeVar("Answer")
Done = Callable[[int], object]
"""A function that is told how many more runs have finished."""
Start = Callable[..., Future]
"""A function that queues a call of another, with some arguments."""


def cores() -> int:
    """Count the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextlib.contextmanager
def background(threads: int | None = None) -> Iterator[Start]:
    """Offer threads, by default for half the cores. Calls not begun by the end are dropped.

    Each call has the JAX settings of the code that started it. XLA releases the interpreter lock
    while it compiles and runs, so threads fill the cores.
    """
    pool = ThreadPoolExecutor(threads or max(1, cores() // 2))

    def start(function: Callable, *arguments: object) -> Future:
        callers = settings.of_this_thread()

        def call() -> object:
            with settings.applied(callers):
                return function(*arguments)

        return pool.submit(call)

    try:
        yield start
    finally:
        pool.shutdown(cancel_futures=True)


def in_threads(
    function: Callable[[Item], Answer], items: Sequence[Item], threads: int
) -> list[Answer]:
    """Apply a function to each item on so many threads, and return the answers in order."""
    if min(threads, len(items)) <= 1:
        return [function(item) for item in items]
    with background(threads) as start:
        answers = [start(function, item) for item in items]
        return [answer.result() for answer in answers]


def rows_of(result: BaseResult, rows: slice) -> BaseResult:
    """Fetch some runs of a result, with histograms that end at their longest delay."""
    return jax.tree.map(lambda table: np.asarray(table)[rows], result).trimmed()


def joined(results: Sequence[BaseResult]) -> BaseResult:
    """Join the runs of several results. Shorter histograms are filled up with zeros."""

    def join(*tables: np.ndarray) -> np.ndarray:
        # Only histograms differ in shape. `np.pad` is slow even when it adds nothing.
        if len({table.shape[1:] for table in tables}) == 1:
            return np.concatenate(tables)
        bins = max(table.shape[-1] for table in tables)
        others = [(0, 0)] * (tables[0].ndim - 1)
        return np.concatenate([np.pad(x, [*others, (0, bins - x.shape[-1])]) for x in tables])

    if len(results) == 1:
        return results[0]
    return jax.tree.map(join, *results)
