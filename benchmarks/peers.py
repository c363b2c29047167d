"""Whole simulations, and the matcher alone, against what a user might run instead."""

import jax
import jax.numpy as jnp
import lap
import numpy as np
from optax.assignment import hungarian_algorithm
from scipy.optimize import linear_sum_assignment

import todg_jax as todg
from benchmarks import baselines, plain_jax
from benchmarks.policies import neural
from benchmarks.timing import both, side_by_side, table
from benchmarks.weights import recorded_weights
from todg_jax.backends.serial.vectors import instruction_set

SLOTS = 2000
SEEDS = 16
NEAR_SIZES = (41, 19), (47, 21), (48, 20), (50, 22)
"""Devices and channels near the paper's 45 and 20, with other remainders beside whole vectors."""
FLOORS = {"todg-jax": 0.6, "todg-jax, `fading`": 1.4, "todg-jax, a 4 x 16 x 1 network": 0.7}
"""The most time against Numba that these may take. Sizes near the paper's have its limit."""


def simulations() -> None:
    paper = todg.scenario("paper")

    def ours(policy: todg.Policy, scenario: todg.Scenario = paper, **options: object) -> tuple:
        return (
            SEEDS,
            lambda: (
                todg.simulate(scenario, policy, slots=SLOTS, seeds=SEEDS, **options).served / SLOTS
            ),
        )

    contenders = {
        "todg-jax": ours(todg.TODG(50.0, 1, 0.1)),
        "Tuned Numba": (8, lambda: [baselines.compiled(seed, SLOTS) for seed in range(8)]),
        "NumPy with SciPy": (2, lambda: [baselines.numpy_scipy(seed, SLOTS) for seed in range(2)]),
        "Plain JAX with optax": (SEEDS, lambda: plain_jax.simulate(jnp.arange(SEEDS), SLOTS)),
        "todg-jax, delta 15": ours(todg.TODG(50.0, 15, 0.1)),
        "todg-jax, with percentiles": ours(todg.TODG(50.0, 1, 0.1), percentiles=True),
        "todg-jax, `Deadline(10)`": ours(todg.Deadline(10)),
        "todg-jax, a 4 x 16 x 1 network": ours(neural()),
        "todg-jax, `hungarian`": ours(todg.TODG(50.0, 1, 0.1), matcher="hungarian"),
        "todg-jax, `fading`": ours(todg.TODG(50.0, 1, 0.1), todg.scenario("fading")),
    }
    floors = dict(FLOORS)
    for devices, channels in NEAR_SIZES:
        name = f"todg-jax, {devices} devices and {channels} channels"
        scenario = todg.scenario("paper", devices=devices, channels=channels)
        contenders[name] = ours(todg.TODG(50.0, 1, 0.1), scenario)
        floors[name] = FLOORS["todg-jax"]
    times = side_by_side({name: work for name, (_, work) in contenders.items()}, rounds=21)
    cost = {name: 1e6 * times[name] / runs / SLOTS for name, (runs, _) in contenders.items()}
    table(
        "Simulator | Microseconds per slot | Time against Numba | Limit | Mbit served per slot",
        (
            (
                name,
                both(cost[name], 2),
                both(cost[name] / cost["Tuned Numba"], 2),
                floors.get(name, ""),
                f"{np.mean(work()):.2f}",
            )
            for name, (_, work) in contenders.items()
        ),
    )


def matchers() -> None:
    weights = recorded_weights()
    # Each peer gets the layout and the precision that suit it, prepared beforehand.
    costs = np.ascontiguousarray(-weights.swapaxes(1, 2), np.float64)
    on_device, device_costs = jnp.asarray(weights), jnp.asarray(costs)
    by_optax = jax.jit(lambda stack: jax.lax.map(hungarian_algorithm, stack, batch_size=SEEDS))
    works = {
        "todg-jax": lambda: todg.match(on_device),
        "todg-jax, `hungarian`": lambda: todg.match(on_device, "hungarian"),
        "SciPy": lambda: [linear_sum_assignment(cost) for cost in costs],
        "lap": lambda: [lap.lapjv(cost, extend_cost=True, return_cost=False) for cost in costs],
        "optax": lambda: by_optax(device_costs),
    }
    pairs = {
        name: [(c[c >= 0], np.flatnonzero(c >= 0)) for c in np.asarray(work())]
        for name, work in works.items()
        if name.startswith("todg-jax")
    }
    pairs |= {
        "SciPy": works["SciPy"](),
        "lap": [(np.arange(len(device)), device) for device, _ in works["lap"]()],
        "optax": list(zip(*map(np.asarray, works["optax"]()), strict=True)),
    }
    totals = {
        name: np.array([-cost[pair].sum() for cost, pair in zip(costs, found, strict=True)])
        for name, found in pairs.items()
    }
    gaps = {
        name: (totals["SciPy"] - total) / np.maximum(totals["SciPy"], 1e-9)
        for name, total in totals.items()
    }
    times = side_by_side(works)
    table(
        "Matcher | Microseconds | Time against todg-jax | Mean gap | Worst gap",
        (
            (
                name,
                both(1e6 * time / SLOTS),
                both(time / times["todg-jax"]),
                f"{abs(gaps[name].mean()):.4%}",
                f"{gaps[name].max():.4%}",
            )
            for name, time in times.items()
        ),
    )


if __name__ == "__main__":
    print(f"Instruction set: {instruction_set()}\n")
    simulations()
    matchers()
