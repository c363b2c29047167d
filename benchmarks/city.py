"""A device's time in a slot of a city, at two sizes, against its share of a slot in Numba."""

import functools

import todg_jax as todg
from benchmarks import baselines
from benchmarks.timing import both, side_by_side, table

SIZES = {
    1000: {"servers": 50, "area": [3000, 1500]},
    10_000: {"servers": 500, "area": [7500, 6000]},
}
"""The larger city is as dense as the packaged one."""
SLOTS = 2000
"""The queues of TODG take about a hundred slots to fill, and matching is easier until then."""
WALKING = {"radius": 400, "nearest": 3, "motion": "waypoint", "speed": 1.4}
NUMBA_RUNS = 10
NUMBA_SLOTS = 2000
POLICIES = {
    "TODG": todg.TODG(50.0, 1, 0.1),
    "`Deadline(10)`": todg.Deadline(10),
    "`Expiry(10)`": todg.Expiry(10),
    "`EarliestFinish`": todg.tasks.EarliestFinish(),
}


def city(devices: int, whole_tasks: bool = False) -> todg.Scenario:
    """Return `city` at one of the sizes, or the same streets with the tasks of `tang`."""
    size = SIZES[devices]
    keys = {"devices": devices, "servers": size["servers"], "channels_per_server": 10}
    keys["positions"] = WALKING | {"area": size["area"]}
    if whole_tasks:
        # Channels of different rates give the matcher something to decide.
        return todg.scenario("tang", **keys, capacity={"kind": "uniform", "low": 4, "high": 24})
    return todg.scenario("city", **keys)


def main() -> None:
    works = {"Numba": lambda: [baselines.compiled(seed, NUMBA_SLOTS) for seed in range(NUMBA_RUNS)]}
    device_slots = {"Numba": NUMBA_RUNS * NUMBA_SLOTS * baselines.N}
    for name, policy in POLICIES.items():
        for devices in SIZES:
            scenario = city(devices, isinstance(policy, todg.tasks.Policy))
            works[name, devices] = functools.partial(todg.simulate, scenario, policy, slots=SLOTS)
            device_slots[name, devices] = devices * (SLOTS + getattr(scenario, "extra_slots", 0))
    times = side_by_side(works, rounds=3)
    cost = {key: 1e9 * times[key] / device_slots[key] for key in works}

    small, large = SIZES
    rows = [
        [
            name,
            both(cost[name, small], 0),
            both(cost[name, large], 0),
            both(cost[name, large] / cost[name, small], 2),
            both(cost[name, large] / cost["Numba"], 2),
        ]
        for name in POLICIES
    ]
    rows.append(["Limit", "", "", 2, "4, and the aim is 1.5"])
    table(
        "Nanoseconds for a device in a slot | 1,000 devices | 10,000 devices | Larger against "
        "smaller | Larger against Numba",
        rows,
    )
    print(f"Numba takes {both(cost['Numba'], 0)} nanoseconds for a device of `paper`.")


if __name__ == "__main__":
    main()
