"""`Deadline` against `Expiry` and TODG at one worst delay, as links, servers or load are scaled.

Before that, `Deadline` alone in networks of other sizes.

python -m benchmarks.deadline
"""

import itertools

import numpy as np

import todg_jax as todg
from benchmarks.timing import table
from todg_jax.engine.job import make_job, seed_range
from todg_jax.engine.placement import run_jobs
from todg_jax.fluid.network import network_of
from todg_jax.world.world import SCALES

DEADLINES = 5, 10, 20, 50, 100, 300
FACTORS = 1 / 30, 1 / 5, 5, 30, 1000
AVOIDANCES = 0.004, 0.04, 0.4
SERVER_SHARES = 0.35, 0.5, 0.7
RUN = {"slots": 5000, "warmup": 1000}
MULTIPLES = 1, 2, 3, 4, 6, 8, 16
UNEVEN = (4, 1, 1), (1, 4, 1), (1, 1, 4), (4, 4, 1), (4, 1, 4), (1, 4, 4)
"""Factors on the devices, the channels and the servers."""
TIGHT_DEADLINES = 3, 4, 5, 10, 50
SIZE_RUN = {"slots": 2500, "warmup": 500, "seeds": 2}


def settings() -> dict[tuple, todg.Scenario]:
    changes = [{}, *({name: factor} for name in SCALES for factor in FACTORS)]
    return {
        (name, slot, *change.items()): todg.scenario(name, slot=slot, **change)
        for name, slot, change in itertools.product(
            ("paper", "channel_limited"), (1, 1e-3), changes
        )
    }


def measure(scenario: todg.Scenario, policies: list[todg.Policy], seeds: int) -> np.ndarray:
    """Each policy's mean utility and worst delay."""
    results = run_jobs([make_job(scenario, each, seed_range(0, seeds), **RUN) for each in policies])
    return np.array([[result.utility.mean(), result.delay_max.max()] for result in results]).T


def best_todg(scenario: todg.Scenario) -> np.ndarray:
    """For each deadline, over a grid that spans the scenario's own scales."""
    network = network_of(scenario)
    amounts = np.array([network.arrival_max.max(), network.capacity_max, network.service_max.max()])
    epsilons = np.geomspace(amounts.min(), 200 * np.median(amounts), 8)
    zetas = np.geomspace(amounts.min() / 30, 3 * np.median(amounts), 6)
    policies = [todg.TODG(epsilon, 1, zeta) for epsilon in epsilons for zeta in zetas]
    utility, delay = measure(
        scenario, [*policies, *(todg.TODG.for_deadline(scenario, d) for d in DEADLINES)], 1
    )
    return np.array([utility[delay <= deadline].max() for deadline in DEADLINES])


def best_expiry(scenario: todg.Scenario) -> np.ndarray:
    """The best utility at each deadline, from as many runs in all as TODG gets."""
    policies = [
        todg.Expiry(deadline, avoidance=avoidance, server_share=share)
        for deadline, avoidance, share in itertools.product(DEADLINES, AVOIDANCES, SERVER_SHARES)
    ]
    utility, _ = measure(scenario, policies, 1)
    return utility.reshape(len(DEADLINES), -1).max(1)


def row(setting: tuple, scenario: todg.Scenario) -> list[str]:
    ours, _ = measure(scenario, [todg.Deadline(deadline) for deadline in DEADLINES], 1)
    utilities = np.array([ours, best_expiry(scenario), best_todg(scenario)])
    shares = 100 * utilities / todg.optimum(scenario)
    cells = [" / ".join(f"{share:.1f}" for share in column) for column in shares.T]
    return [str(setting), *cells]


def size_row(factors: tuple[int, ...]) -> list[str]:
    paper = todg.scenario("paper")
    counts = {
        name: factor * getattr(paper, name)
        for name, factor in zip(("devices", "channels", "servers"), factors, strict=True)
    }
    scenario = todg.scenario("paper", **counts)
    best = todg.optimum(scenario)
    results = [todg.simulate(scenario, todg.Deadline(each), **SIZE_RUN) for each in TIGHT_DEADLINES]
    shares = [f"{100 * result.utility.mean() / best:.1f}" for result in results]
    return [", ".join(map(str, counts.values())), *shares]


def main() -> None:
    print("Percent of the optimum for Deadline, on paper with other counts.\n")
    sizes = [*((multiple,) * 3 for multiple in MULTIPLES), *UNEVEN]
    header = " | ".join(["Devices, channels, servers", *map(str, TIGHT_DEADLINES)])
    table(header, map(size_row, sizes))
    print("Percent of the optimum, as Deadline / tuned Expiry / tuned TODG.\n")
    table(" | ".join(["Setting", *map(str, DEADLINES)]), itertools.starmap(row, settings().items()))


if __name__ == "__main__":
    main()
