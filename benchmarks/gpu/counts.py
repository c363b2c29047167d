"""What a slot asks of an A100, counted, and what the package's cost model makes of that.

It needs the CUDA compiler but no GPU, and exits with 1 if a figure is past its limit. Nothing is
timed, so the figures do not depend on the machine's load.
"""

import re
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import warp as wp

import todg_jax as todg
from benchmarks.gpu import hlo, loops
from benchmarks.timing import table
from benchmarks.weights import recorded_weights
from todg_jax.backends.batched import TEAM, warp_auction
from todg_jax.backends.batched.backend import BLOCK, Batched
from todg_jax.core.job import Job
from todg_jax.engine import batches, cost
from todg_jax.engine.job import make_job, seed_range
from todg_jax.engine.ready import ready
from todg_jax.engine.threads import background

SLOTS = 2048
SETTLED = 100
"""The slots after which the auctions are as long as they stay."""
PAPER = "`paper`"
LARGE = "1,000 x 200 x 30"
CITY = "`city`"
LARGE_CITY = "`city` x 10"
NETWORKS = {
    PAPER: {"base": "paper"},
    LARGE: {"base": "paper", "devices": 1000, "channels": 200, "servers": 30},
    CITY: {"base": "city"},
    LARGE_CITY: {
        "base": "city",
        "devices": 10_000,
        "servers": 500,
        "positions": {"area": [7500, 6000]},
    },
}
ESTIMATE_FACTOR = 1.5
"""How far the estimate that `auto` makes from sizes alone may be from the counted figure."""


class Case(NamedTuple):
    network: str
    runs: int
    kernel: bool = True
    gpu: str = "A100"

    def __str__(self) -> str:
        form = "" if self.kernel else f", portable, {self.gpu}"
        return f"{self.network}, {self.runs:,} runs{form}"


NARROW = Case(PAPER, 512)
WIDE = Case(PAPER, 4096)
FEW_LARGE = Case(LARGE, 36)
PORTABLE = Case(PAPER, 512, kernel=False)
CASES = NARROW, WIDE, FEW_LARGE, PORTABLE, PORTABLE._replace(gpu="V100")
FLOORS_AND_AIMS = {NARROW: (6, 12), WIDE: (18, 40), FEW_LARGE: (10, 20)}
"""In cores' worth."""
MOST_STEPS = 400
AIMED_STEPS = 300


class Counted(NamedTuple):
    """One slot of a case."""

    job: Job
    work: cost.Work
    least_bytes: float
    """If a gathered number costs its own 4 bytes, and not a sector's 32."""
    trips: float
    megabytes: float
    """That one run holds."""

    def cores_worth(self, work: cost.Work) -> float:
        seconds = sum(cost.A100.seconds(work).values())
        return len(self.job.seeds) * cost.core_slot(self.job) / seconds


def job_of(network: str, runs: int, slots: int = SLOTS) -> Job:
    scenario = todg.scenario(NETWORKS[network])
    job = make_job(scenario, todg.TODG(50.0), seed_range(0, runs), slots=slots, percentiles=True)
    return ready([batches.shortened(job)])[0]


def lowered(case: Case) -> jax.stages.Lowered:
    """Return the program that a sweep's batch of so many runs would launch."""
    job = job_of(case.network, case.runs)
    batch = batches.Batch([(0, i) for i in range(case.runs)], case.runs)
    structure, *arrays = batches.arguments([job], batch)
    backend = Batched(case.kernel)
    arrays = hlo.placed_on(case.gpu, arrays)
    return batches.batch_runs(backend).lower(job.program, backend, structure, *arrays)


def compile_kernels(folder: Path) -> None:
    for precision in "float32", "float64":
        module = warp_auction.kernel_for(precision).module
        wp.set_module_options({"block_dim": TEAM}, module)
        files = wp.compile_aot_module(module, arch=[75, 80], module_dir=folder, use_ptx=False)
        kinds = ", ".join(path.name.split(".", 1)[1] for path in files)
        print(f"The {precision} kernel compiles to {kinds}.")
    print()


def sample() -> tuple[dict[str, float], dict[str, np.ndarray]]:
    """Return the mean trips of the loops, and for each network the bids (n, 2) of many auctions.

    The trips are those of `paper`. A stretch of the ledger grows with the devices, so they hold for
    the large network too, which would take minutes in lock step on a CPU.
    """
    trips, paper_bids = loops.in_lock_step(job_of(PAPER, 512, slots=384))
    large_bids = loops.bids_of_one_run(job_of(LARGE, 1, slots=300))
    # Each batch holds one matrix of each of 16 runs at each of 32 times.
    later = np.stack([recorded_weights(seed)[100:1700] for seed in range(16)])
    weights = later.reshape(16, 32, 50, *later.shape[2:])[:, :, :8].swapaxes(0, 2).swapaxes(3, 4)
    trips |= loops.portable_trips(weights.reshape(8, -1, *weights.shape[3:]))
    trips["loop_next_block"] = SLOTS / BLOCK
    bids = {PAPER: paper_bids, LARGE: large_bids}
    return trips, {network: each[SETTLED:].reshape(-1, 2) for network, each in bids.items()}


def count(case: Case, program: jax.stages.Compiled, trips: dict, bids: np.ndarray) -> Counted:
    text = program.as_text()
    most = hlo.Cost(*np.divide(hlo.Compiled(text).cost(trips), SLOTS))
    least_bytes = hlo.Compiled(text, scattered=4).cost(trips).bytes / SLOTS
    job = job_of(case.network, case.runs)
    auctions = loops.auctions(bids, job, case.runs) if case.kernel else ()
    work = cost.Work(most.kernels, most.stops, most.bytes, most.operations, *auctions)
    sizes = program.memory_analysis()
    held = sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes
    return Counted(job, work, least_bytes, most.trips, held / case.runs / 1e6)


def count_all(folder: Path) -> dict[Case, Counted]:
    """Count every case. XLA leaves its account of the narrow one's program in `folder`."""
    with loops.named_loops():
        programs = {case: lowered(case) for case in CASES}
    dumps = {NARROW: {"xla_dump_to": str(folder)}}
    with background(1) as start:
        compiling = {case: start(programs[case].compile, dumps.get(case)) for case in CASES}
        compile_kernels(folder)
        trips, bids = sample()
        return {
            case: count(case, compiling[case].result(), trips, bids[case.network]) for case in CASES
        }


def loops_outside_command_buffers(folder: Path) -> int:
    """Count the loops that the host drives. XLA indents all that is inside a command buffer."""
    (listing,) = folder.glob("*thunk_sequence_after_thunk_passes.txt")
    return len(re.findall(r"^\d+: kWhile", listing.read_text(), re.M))


def estimate(case: Case, counted: Counted) -> float:
    """Return the cores' worth that `auto` expects."""
    return counted.cores_worth(cost.expected_work(counted.job, Batched(case.kernel), case.runs))


def show_counts(found: dict[Case, Counted]) -> None:
    rows = []
    for case, counted in found.items():
        work = counted.work
        kilobytes = np.array([counted.least_bytes, work.bytes]) / case.runs / 1e3
        rows.append(
            [
                case,
                f"{counted.trips:.2f}",
                f"{work.kernels:,.0f}",
                f"{work.stops:.1f}",
                "{:,.0f} to {:,.0f}".format(*kilobytes),
                f"{work.operations / case.runs / 1e6:.2f}",
                f"{work.slowest_auction.bids:,.0f}" if case.kernel else "",
                f"{counted.megabytes:.2f}",
            ]
        )
    table(
        "Counted | Loop trips | Kernels | Stops | kB moved by a run | Million operations of a run "
        "| Bids of the slowest auction | MB held by a run",
        rows,
    )


def show_model(found: dict[Case, Counted]) -> None:
    rows = []
    for case, counted in found.items():
        if case.gpu == "A100":
            parts = [f"{1e6 * part:,.0f}" for part in cost.A100.seconds(counted.work).values()]
            core = f"{1e6 * cost.core_slot(counted.job):,.1f}"
            worth = counted.cores_worth(counted.work), estimate(case, counted)
            rows.append([case, *parts, core, *(f"{each:.1f}" for each in worth)])
    table(
        "Modelled, in microseconds | Launches | Memory | Arithmetic | Bidding | A core, for one "
        "run | Cores' worth | As `auto` estimates it",
        rows,
    )


def show_floors(found: dict[Case, Counted]) -> None:
    steps = f"{found[WIDE].work.slowest_auction.steps:.0f}"
    label = "Sequential steps of the slowest auction, 4,096 runs"
    rows = [[label, steps, steps, MOST_STEPS, AIMED_STEPS]]
    for case, limits in FLOORS_AND_AIMS.items():
        counted = found[case]
        bounds = counted.work, counted.work._replace(bytes=counted.least_bytes)
        worth = [f"{counted.cores_worth(work):.1f}" for work in bounds]
        rows.append([f"Cores' worth, {case}", *worth, *limits])
    table("On an A100 | At 32 bytes a gather | At 4 bytes | Floor | Aim", rows)


def limits(found: dict[Case, Counted]) -> dict[str, bool]:
    """Return whether each limit holds. All are taken at 32 bytes for a gathered number."""
    wide = found[WIDE]
    no_bidding = wide.work._replace(slowest_auction=cost.Bidding(), all_auctions=cost.Bidding())
    holds = {
        "at most 5 loop trips": wide.trips <= 5,
        "at most 200 kernels": wide.work.kernels <= 200,
        "at most 3,000 kernels in the portable form": found[PORTABLE].work.kernels <= 3000,
        "at most 1 MB for a run": wide.megabytes <= 1,
        "20 times a core before the bidding": wide.cores_worth(no_bidding) >= 20,
        f"at most {MOST_STEPS} sequential steps": wide.work.slowest_auction.steps <= MOST_STEPS,
    }
    for case, (floor, _) in FLOORS_AND_AIMS.items():
        holds[f"{floor} cores' worth for {case}"] = (
            found[case].cores_worth(found[case].work) >= floor
        )
    return holds | close_estimates(found)


def close_estimates(found: dict[Case, Counted]) -> dict[str, bool]:
    """Return whether `auto` estimates each case well."""
    holds = {}
    for case, counted in found.items():
        ratio = estimate(case, counted) / counted.cores_worth(counted.work)
        holds[f"a close estimate for {case}"] = 1 / ESTIMATE_FACTOR <= ratio <= ESTIMATE_FACTOR
    return holds


def report(holds: dict[str, bool]) -> int:
    """Name the limits that are missed, and return the exit status."""
    missed = [limit for limit, is_kept in holds.items() if not is_kept]
    for limit in missed:
        print(f"missed: {limit}", file=sys.stderr)
    return int(bool(missed))


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        found = count_all(Path(folder))
        driven = loops_outside_command_buffers(Path(folder))
    show_counts(found)
    show_model(found)
    show_floors(found)
    return report(limits(found) | {"every loop in a command buffer": not driven})


if __name__ == "__main__":
    sys.exit(main())
