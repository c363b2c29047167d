"""Success against speed on `vehicles`, for each way to hand over, drawn into docs/images."""

from pathlib import Path

import numpy as np

import todg_jax as todg
from benchmarks.timing import table
from todg_jax._plotting import new_figure
from todg_jax.analysis.statistics import half_width

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "handover.png"
SPEEDS = (1, 10, 20, 30, 40)
RUNS = {"slots": 4100, "warmup": 100, "seeds": 16}
WAYS = {"forward": "s--", "migrate": "^-.", "drop": "x:", "chooses": "o-"}
"""Each way with the style of its line."""
PANELS = ("All tasks", "Large input, small result", "Small input, large result")


def success(way: str, speed: float) -> np.ndarray:
    """Return the percentage of tasks that finish in time, by panel and seed."""
    keys = {"positions": {"speed": speed}}
    if way != "chooses":
        keys["on_handover"] = way
    policy = todg.tasks.EarliestFinish(chooses_handover=way == "chooses")
    result = todg.simulate(todg.scenario("vehicles", **keys), policy, **RUNS)
    return 100 * np.vstack([result.success_rate, result.type_success_rate.T])


def draw(shares: dict[str, np.ndarray]) -> None:
    """Draw each way's shares, which are by speed, panel and seed."""
    with new_figure(len(PANELS), margin=0.5) as (figure, panels):
        for index, (axes, title) in enumerate(zip(panels, PANELS, strict=True)):
            for way, style in WAYS.items():
                runs = shares[way][:, index]
                intervals = [half_width(seeds) for seeds in runs]
                axes.errorbar(SPEEDS, runs.mean(1), intervals, fmt=style, label=way)
            axes.set(title=title, xlabel="Speed (m/s)")
        panels[0].set_ylabel("Finished in time (%)")
        panels[0].legend()
        figure.savefig(PICTURE, dpi=150)


def main() -> None:
    shares = {way: np.array([success(way, speed) for speed in SPEEDS]) for way in WAYS}
    draw(shares)
    rows = []
    for index, title in enumerate(PANELS):
        forward, *others = (shares[way][-1, index] for way in WAYS)
        gains = [f"{np.mean(x - forward):+.2f} ± {half_width(x - forward):.2f}" for x in others]
        rows.append([title, f"{forward.mean():.2f}", *gains])
    table(f"At {SPEEDS[-1]} m/s | `forward`, % | `migrate` | `drop` | Chooses", rows)


if __name__ == "__main__":
    main()
