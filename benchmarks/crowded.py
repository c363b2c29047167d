"""`tasks.Learned` on `crowded`, against rules that are tuned with the same training."""

import itertools

import jax.numpy as jnp
import numpy as np

import todg_jax as todg
from benchmarks.timing import table
from todg_jax.analysis.statistics import half_width
from todg_jax.tasks import Backpressure, EarliestFinish, Learned, Local, Policy, Random

CAUTIONS = (0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0)
CROWDINGS = (0.03, 0.3, 1.0, 3.0)
MARGINS = (0.6, 0.8, 1.0)
GRID_RUNS = {"slots": 600, "warmup": 100, "seeds": 8, "seed": 1000}
TRAINING = {"steps": 150, "slots": 400, "warmup": 40, "directions": 8, "progress": False}
FRESH_RUNS = {"slots": 2100, "warmup": 100, "seeds": 32}
"""Seeds 0 to 31, which `train` never trains on."""

SCENARIO = todg.scenario("crowded")


class HomeFirst(EarliestFinish):
    """A rival that knows the deadline: a task stays if it needs at most `margin` of that."""

    margin: float = 1.0

    def place(self, state, seen):
        at_home = seen.local_wait + jnp.ceil(seen.cycles / seen.network.local_speed)
        return jnp.where(at_home <= self.margin * seen.deadline, 0, super().place(state, seen))


def success(policy: Policy, runs: dict[str, int]) -> np.ndarray:
    """Return the percentage of tasks that finish in time, for each seed."""
    return 100 * np.asarray(todg.simulate(SCENARIO, policy, **runs).success_rate)


def best_of(policies: list[Policy]) -> Policy:
    return max(policies, key=lambda policy: success(policy, GRID_RUNS).mean())


def trained(policy: Policy) -> Policy:
    return todg.train(SCENARIO, policy, "success_rate", **TRAINING).policy


def main() -> None:
    grid = itertools.product(CAUTIONS, CROWDINGS)
    earliest = best_of([EarliestFinish(*values) for values in grid])
    pressure = best_of([Backpressure(caution) for caution in CAUTIONS])
    grid = itertools.product(CAUTIONS, MARGINS)
    home = best_of(
        [HomeFirst(caution, earliest.crowding, margin=margin) for caution, margin in grid]
    )
    rules = {
        "`Local`": Local(),
        "`Random`": Random(),
        "`Backpressure`": Backpressure(),
        "`Backpressure`, best of the grid": pressure,
        "`Backpressure`, then trained": trained(pressure),
        "`EarliestFinish`": EarliestFinish(),
        "`EarliestFinish`, best of the grid": earliest,
        "`EarliestFinish`, then trained": trained(earliest),
        "Home first, best of the grid": home,
        "Home first, then trained": trained(home),
    }
    policies = rules | {"`Learned`": trained(Learned(earliest.caution, earliest.crowding))}
    shares = {name: success(policy, FRESH_RUNS) for name, policy in policies.items()}
    # The rival is picked on the fresh seeds themselves, which can only favour the rules.
    rival = max((shares[name] for name in rules), key=np.mean)
    rows = []
    for name, policy in policies.items():
        fields = [key for key in ("caution", "crowding", "margin") if hasattr(policy, key)]
        values = ", ".join(f"{getattr(policy, key):.2f}" for key in fields)
        gain = shares[name] - rival
        paired = f"{gain.mean():+.2f} ± {half_width(gain):.2f}"
        rows.append([name, values, f"{shares[name].mean():.2f}", paired])
    table("Policy | `caution`, `crowding`, `margin` | In time, % | Against the best rule", rows)


if __name__ == "__main__":
    main()
