"""The tune command."""

import argparse
import warnings

from todg_jax.config.plugins import build_scenario
from todg_jax.config.request import resolve
from todg_jax.fluid.tuning import TargetMissed, tune


def main(arguments: argparse.Namespace) -> int:
    """Tune one scenario, print the choice, and return the exit status."""
    config = resolve("tune", arguments).config
    scenarios = config.pop("scenario")
    if len(scenarios) != 1:
        raise ValueError("scenario takes one value here; tune each in a command of its own")
    with warnings.catch_warnings():
        # The printed verdict says so already.
        warnings.simplefilter("ignore", TargetMissed)
        tuned = tune(build_scenario(scenarios[0], {}), **config)
    print(tuned)
    return int(not tuned.met)
