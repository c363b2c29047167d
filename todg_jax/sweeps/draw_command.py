"""The draw command."""

import argparse

from todg_jax.config.request import resolve
from todg_jax.sweeps.results import load


def main(arguments: argparse.Namespace) -> None:
    options = resolve("draw", arguments).config
    folder = options.pop("sweep")
    path = options.pop("out")
    load(str(folder)).draw(str(path), **options)
    print(f"the figure is in {path}")
