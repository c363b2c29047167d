"""Kernels, loop trips and memory in a slot of `paper`, from the program compiled for an A100.

It needs the CUDA compiler but no GPU, and exits with 1 if a figure is past its limit.
"""

import collections
import contextlib
import functools
import sys
import tempfile
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import numpy as np
import warp as wp
from jax import lax

import todg_jax as todg
from benchmarks.gpu import hlo
from benchmarks.timing import side_by_side, table
from benchmarks.weights import recorded_weights
from todg_jax.backends.batched.backend import BLOCK, Batched
from todg_jax.backends.batched.warp_auction import kernel_for
from todg_jax.engine import batches
from todg_jax.engine.job import make_job, seed_range
from todg_jax.engine.placement import ready, run_jobs
from todg_jax.matching.auction import parallel_auction

SLOTS, COUNTED_RUNS, COUNTED_SLOTS = 2048, 512, 384
KERNEL, STOP, BANDWIDTH = 4e-6, 10e-6, 1.5e12
"""The cost model, in seconds and bytes a second."""


def job(runs: int, slots: int = SLOTS):
    scenario, seeds = todg.scenario("paper"), seed_range(0, runs)
    return make_job(scenario, todg.TODG(50.0), seeds, slots=slots, percentiles=True)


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


def measured_trips() -> dict[str, float]:
    """The mean trips of each data-dependent loop, for runs in lock step on the CPU."""
    # Each batch holds one matrix of each of 16 runs at each of 32 times.
    later = np.stack([recorded_weights(seed)[100:1700] for seed in range(16)])
    weights = later.reshape(16, 32, 50, *later.shape[2:])[:, :, :8].swapaxes(0, 2).swapaxes(3, 4)
    counts: collections.Counter = collections.Counter()
    with named_loops(counts):
        run_jobs([job(COUNTED_RUNS, COUNTED_SLOTS)], Batched(kernel=True))
        solve = jax.jit(jax.vmap(parallel_auction))
        jax.block_until_ready([solve(each.reshape(-1, *each.shape[2:])) for each in weights])
        jax.effects_barrier()
    trips = {name: counts[name] / counts[f"{name} passes"] for name in counts if " " not in name}
    return trips | {"loop_next_block": SLOTS / BLOCK}


def compiled(gpu: str, backend: Batched, runs: int, first_window: bool = True):
    """The program that a sweep's batch of so many runs would launch."""
    jobs = ready([batches.shortened(job(runs)) if first_window else job(runs)])
    structure, *arrays = batches.arguments(jobs, batches.Batch([(0, i) for i in range(runs)], runs))
    with named_loops():
        lowered = batches.batch_runs().lower(
            jobs[0].program, backend, structure, *hlo.placed_on(gpu, arrays)
        )
    return lowered.compile()


def core_seconds() -> float:
    """For a slot of one run on one core."""
    work = functools.partial(run_jobs, [job(16)], "serial", 1)
    return side_by_side({"core": work})["core"][1] / 16 / SLOTS


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        for precision in "float32", "float64":
            files = wp.compile_aot_module(
                kernel_for(precision).module, arch=[80, 90], module_dir=folder, use_ptx=False
            )
            kinds = ", ".join(path.name.split(".", 1)[1] for path in files)
            print(f"The {precision} kernel compiles to {kinds}.")
    trips, core, rows = measured_trips(), core_seconds(), {}
    print("Mean trips:", {name: round(count, 1) for name, count in trips.items()}, end="\n\n")
    for label, gpu, kernel, runs, first_window in (
        ("Kernel", "A100", True, 4096, True),
        ("Portable", "A100", False, 512, True),
        ("Portable, V100", "V100", False, 512, True),
        ("Kernel, window 2,048", "A100", True, 4096, False),
    ):
        program = compiled(gpu, Batched(kernel), runs, first_window)
        cost = hlo.Cost(*np.divide(hlo.Compiled(program.as_text()).cost(trips), SLOTS))
        sizes = program.memory_analysis()
        memory = (
            sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes
        )
        seconds = KERNEL * cost.kernels + STOP * cost.stops + cost.bytes / BANDWIDTH
        rows[label] = runs, cost, memory / runs / 1e6, seconds, core * runs / seconds
    table(
        "Counted | Runs | Loop trips | Kernels | Stops | kB moved by a run | MB held by a run",
        (
            (
                label,
                runs,
                f"{c.trips:.2f}",
                f"{c.kernels:.0f}",
                f"{c.stops:.1f}",
                f"{c.bytes / runs / 1e3:.0f}",
                f"{mb:.2f}",
            )
            for label, (runs, c, mb, _, _) in rows.items()
        ),
    )
    table(
        f"Modelled | Runs | Microseconds for all | Against a core at {1e6 * core:.1f} for each",
        (
            (label, row[0], f"{1e6 * row[3]:,.0f}", f"{row[4]:.1f}")
            for label, row in rows.items()
            if "V100" not in label
        ),
    )
    (_, cost, memory, _, gain), portable = rows["Kernel"], rows["Portable"][1]
    limits = {
        "at most 5 loop trips": cost.trips <= 5,
        "at most 200 kernels": cost.kernels <= 200,
        "at most 3,000 kernels in the portable form": portable.kernels <= 3000,
        "at most 1 MB for a run": memory <= 1,
        # A fixed 10 microseconds for the core keeps this check apart from the machine's load.
        "20 times a core": 10e-6 * gain / core >= 20,
    }
    for missed in (limit for limit, holds in limits.items() if not holds):
        print(f"missed: {missed}", file=sys.stderr)
    return int(not all(limits.values()))


if __name__ == "__main__":
    sys.exit(main())
