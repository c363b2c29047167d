"""A slot of whole tasks, against a narrow simulator in Numba."""

import functools

import todg_jax as todg
from benchmarks import task_baseline
from benchmarks.timing import both, side_by_side, table

SLOTS = 2000
SEEDS = 16
EPISODES = 128
"""The baseline plays so many runs, which take about as long as ours."""
LIMITS = {"`tang`, `Random`": "10 times Numba", "The same at 1 ms": "3 times the first"}


def main() -> None:
    tang = todg.scenario("tang")

    def ours(policy: todg.tasks.Policy, scenario: object = tang, **options: object) -> tuple:
        slots = options.pop("slots", SLOTS)
        run = functools.partial(todg.simulate, scenario, policy, slots=slots, seeds=SEEDS)
        played = SEEDS * (slots + scenario.extra_slots)
        return played, lambda: run(**options).drop_rate.mean()

    settings = task_baseline.TANG._replace(slots=SLOTS)
    random = todg.tasks.Random()
    contenders = {
        "`tang`, `Random`": ours(random),
        "Tuned Numba": (EPISODES * SLOTS, lambda: task_baseline.run(settings, 0, EPISODES)[0]),
        # The queues take a few seconds to fill, which are thousands of these slots.
        "The same at 1 ms": ours(random, todg.scenario("tang", slot=0.001), slots=10 * SLOTS),
        "With percentiles": ours(random, percentiles=True),
        "`tang`, `EarliestFinish`": ours(todg.tasks.EarliestFinish()),
    }
    times = side_by_side({name: work for name, (_, work) in contenders.items()}, rounds=15)
    cost = {name: 1e6 * times[name] / slots for name, (slots, _) in contenders.items()}
    table(
        "Whole tasks | Microseconds per slot | Time against Numba | Limit | Dropped",
        (
            (
                name,
                both(cost[name], 2),
                both(cost[name] / cost["Tuned Numba"]),
                LIMITS.get(name, ""),
                f"{work():.1%}",
            )
            for name, (_, work) in contenders.items()
        ),
    )


if __name__ == "__main__":
    main()
