"""The default sweep's runs on one thread and on two, without start-up and plots."""

import functools

from benchmarks.timing import both, side_by_side, table
from todg_jax.config.request import defaults
from todg_jax.engine.placement import run_jobs
from todg_jax.sweeps.grid import make_grid

if __name__ == "__main__":
    jobs = [point.job for point in make_grid(defaults("sweep")).points]
    times = side_by_side(
        {str(n): functools.partial(run_jobs, jobs, "serial", n) for n in (1, 2)}, 3
    )
    rows = ((threads, both(time), both(times["1"] / time, 2)) for threads, time in times.items())
    table("Threads | Seconds | Speed-up", rows)
