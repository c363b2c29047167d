"""The figures command."""

import argparse
import json
from pathlib import Path

from tqdm import tqdm

from todg_jax._checks import one_of, whole
from todg_jax.config.keys import Config, listed
from todg_jax.config.request import resolve
from todg_jax.paper import measuring, page, panels, planning
from todg_jax.paper.claims import judge_claims
from todg_jax.paper.figure import Figure
from todg_jax.paper.reading import read_figure
from todg_jax.specs.keys import conf_dir
from todg_jax.specs.section import Section
from todg_jax.sweeps import store, tables

_RECORD = "figures.json"
"""This file says which figures the command has started and finished, and with which settings."""
_PAGE = "index.html"
_CLAIMS = "claims.csv"
_ORDER = (
    "epsilon delta quoted backlog deadline zeta buffer servers scale time_servers time_devices "
    "devices types capacity service gap frontier energy"
)
"""The figures come as in the paper, and then our own."""
_LEAST = {"seeds": 2, "seed": 0, "slots": 1}
"""Each setting has a least value. An interval needs two seeds."""


def _paths(choice: object) -> dict[str, Path]:
    """Return the file of each chosen figure, by the name of its outputs."""
    packaged = {name: conf_dir() / "figure" / f"{name}.yaml" for name in _ORDER.split()}
    if choice == "all":
        return packaged
    paths = []
    for name in map(str, listed(choice)):
        if name.lower().endswith((".yaml", ".yml")):
            paths.append(Path(name).absolute())
        else:
            paths.append(packaged[one_of("figure", name, packaged)])
    return {path.stem: path for path in paths}


def _open_record(folder: Path, names: list[str], settings: Config, overwrite: bool) -> Config:
    """Return the record of the folder's figures with these settings, and protect other files."""
    try:
        record = json.loads((folder / _RECORD).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        record = None
    targets = []
    if not isinstance(record, dict) or record.get("settings") != settings:
        record = {"settings": settings, "started": [], "figures": {}}
        targets = [_RECORD, _PAGE, _CLAIMS]
    # The files of a figure that this command has started are its own to replace.
    new = [name for name in names if name not in record["started"]]
    targets += [f"{name}.{ending}" for name in new for ending in ("csv", "png", "pdf")]
    for name in targets:
        if (folder / name).exists() and not overwrite:
            raise ValueError(
                f"{folder / name} is not from this command with these settings; choose another "
                "out, or add overwrite=true"
            )
    return record | {"started": record["started"] + new}


def _write_page(folder: Path, record: Config) -> str:
    """Write the claims and the page, also for figures of earlier commands. Return the outcome."""
    figures = {}
    drawn = {}
    for name in record["started"]:
        table = folder / f"{name}.csv"
        if name in record["figures"] and table.exists() and (folder / f"{name}.png").exists():
            figures[name] = Figure(**record["figures"][name])
            if figures[name].packaged:
                drawn[name] = figures[name], tables.read_csv(table, [])
    claims = judge_claims(drawn)
    outcome = f"{(claims['holds'] == 'yes').sum()} of {len(claims)} claims hold"
    if record["settings"]["quick"]:
        claims["holds"] = "not judged"
        outcome = "quick runs are too short to judge any claim"
    elif claims.empty:
        outcome = "the figures are drawn"
    tables.write_frame(folder / _CLAIMS, claims)
    store.write_text(folder / _PAGE, page.render(folder, figures, claims, record["settings"]))
    return outcome


def main(arguments: argparse.Namespace) -> None:
    """Check all the chosen figures, and then measure and draw each."""
    config = Section(resolve("figures", arguments).config, "")
    settings = {key: whole(key, config.required(key), least) for key, least in _LEAST.items()}
    settings["quick"] = config.flag("quick")
    paths = _paths(config.required("figure"))
    folder = Path(str(config.required("out"))).expanduser()
    # A mistake in the last figure must not show only after minutes of simulation.
    figures = {name: read_figure(path, settings) for name, path in paths.items()}
    with store.locked(folder):
        record = _open_record(folder, list(figures), settings, config.flag("overwrite"))
        # It is written first, so that a command that is killed may replace its own files.
        store.write_text(folder / _RECORD, json.dumps(record, indent=2))
        # Timed figures come last, when nothing is left in the background.
        order = sorted(figures, key=lambda name: figures[name][0].kind == "timing")
        with planning.planned(list(figures.values())) as shared, tqdm(order, unit="figure") as bar:
            for name in bar:
                bar.set_postfix_str(name)
                figure, grids = figures[name]
                table = measuring.measure(figure, grids, shared)
                tables.write_frame(folder / f"{name}.csv", table)
                panels.draw(figure, grids, table, [folder / f"{name}.png", folder / f"{name}.pdf"])
                record["figures"][name] = figure._asdict()
                store.write_text(folder / _RECORD, json.dumps(record, indent=2))
        outcome = _write_page(folder, record)
    print(f"{outcome}; see {folder / _PAGE}")
