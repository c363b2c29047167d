"""What a slot of a city asks of an A100, counted as in `counts`. Stations use the portable form."""

import sys

import numpy as np

from benchmarks.gpu import counts, loops
from todg_jax.backends.batched.backend import BLOCK

CASES = (
    counts.Case(counts.CITY, 64, kernel=False),
    counts.Case(counts.CITY, 512, kernel=False),
    counts.Case(counts.LARGE_CITY, 64, kernel=False),
)
SAMPLES = {counts.CITY: (8, 192), counts.LARGE_CITY: (1, 128)}
"""The runs and slots in which a CPU counts the trips of loops. Wider batches need a few more."""


def main() -> int:
    trips = {}
    for network, (runs, slots) in SAMPLES.items():
        trips[network] = loops.trips_in_lock_step(counts.job_of(network, runs, slots))
        trips[network]["loop_next_block"] = counts.SLOTS / BLOCK
    with loops.named_loops():
        programs = {case: counts.lowered(case) for case in CASES}
    no_bids = np.empty((0, 2))
    found = {
        case: counts.count(case, program.compile(), trips[case.network], no_bids)
        for case, program in programs.items()
    }
    counts.show_counts(found)
    counts.show_model(found)
    return counts.report(counts.close_estimates(found))


if __name__ == "__main__":
    sys.exit(main())
