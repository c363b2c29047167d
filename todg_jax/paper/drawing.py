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
from todg_jax.paper.reading import read_figure
from todg_jax.specs.keys import conf_dir
from todg_jax.specs.section import Section
from todg_jax.sweeps import store, tables

_RECORD, _PAGE, _CLAIMS = "figures.json", "index.html", "claims.csv"
_ORDER = (
    "epsilon delta quoted backlog deadline zeta buffer servers scale time_servers time_devices "
    "devices types capacity service gap frontier energy"
)
"""As in the paper, and then our own."""


def _paths(choice: object) -> dict[str, Path]:
    packaged = {name: conf_dir() / "figure" / f"{name}.yaml" for name in _ORDER.split()}
    if choice == "all":
        return packaged
    paths = [
        Path(name).absolute()
        if name.lower().endswith((".yaml", ".yml"))
        else packaged[one_of("figure", name, packaged)]
        for name in map(str, listed(choice))
    ]
    return {path.stem: path for path in paths}


def _claim(folder: Path, names: list[str], settings: Config, overwrite: bool) -> Config:
    """The record of the folder's figures with these settings. Other files are never replaced."""
    try:
        record = json.loads((folder / _RECORD).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        record = None
    targets = []
    if not isinstance(record, dict) or record.get("settings") != settings:
        record, targets = (
            {"settings": settings, "started": [], "figures": {}},
            [_RECORD, _PAGE, _CLAIMS],
        )
    new = [name for name in names if name not in record["started"]]
    targets += [f"{name}.{ending}" for name in new for ending in ("csv", "png", "pdf")]
    for name in targets:
        if (folder / name).exists() and not overwrite:
            raise ValueError(
                f"{folder / name} is not from this command with these settings; choose another "
                "out, or add overwrite=true"
            )
    return record | {"started": record["started"] + new}


def main(arguments: argparse.Namespace) -> None:
    config = Section(resolve("figures", arguments).config, "")
    settings = {
        key: whole(key, config.required(key), least)
        for key, least in (("seeds", 2), ("seed", 0), ("slots", 1))
    }
    settings["quick"] = config.flag("quick")
    paths, folder = (
        _paths(config.required("figure")),
        Path(str(config.required("out"))).expanduser(),
    )
    figures = {name: read_figure(path, settings) for name, path in paths.items()}
    with store.locked(folder):
        record = _claim(folder, list(figures), settings, config.flag("overwrite"))
        store.write_text(folder / _RECORD, json.dumps(record, indent=2))
        # Timed figures come last, when nothing is left in the background.
        order = sorted(figures, key=lambda name: figures[name][0]["kind"] == "timing")
        with planning.planned(list(figures.values())) as shared:
            for name in (bar := tqdm(order, unit="figure")):
                bar.set_postfix_str(name)
                figure, sweeps = figures[name]
                table = measuring.measure(figure, sweeps, shared)
                tables.write_frame(folder / f"{name}.csv", table)
                pictures = [folder / f"{name}.{end}" for end in ("png", "pdf")]
                panels.draw(figure, sweeps, table, pictures)
                record["figures"][name] = figure
                store.write_text(folder / _RECORD, json.dumps(record, indent=2))
        present = {
            name: record["figures"][name]
            for name in record["started"]
            if name in record["figures"]
            and all((folder / f"{name}.{ending}").exists() for ending in ("csv", "png"))
        }
        claims = judge_claims(
            {
                name: (figure, tables.read_csv(folder / f"{name}.csv", []))
                for name, figure in present.items()
                if figure["packaged"]
            }
        )
        if settings["quick"]:
            claims["holds"] = "not judged"
        tables.write_frame(folder / _CLAIMS, claims)
        store.write_text(folder / _PAGE, page.render(folder, present, claims, settings))
    if settings["quick"]:
        outcome = "quick runs are too short to judge any claim"
    else:
        held = f"{(claims['holds'] == 'yes').sum()} of {len(claims)} claims hold"
        outcome = held if len(claims) else "the figures are drawn"
    print(f"{outcome}; see {folder / _PAGE}")
