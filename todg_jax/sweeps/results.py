"""Stored results. pandas and matplotlib are imported only when they are needed."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from todg_jax.specs.bounds import require_bounded
from todg_jax.sweeps.store import Manifest, read_manifest
from todg_jax.sweeps.tables import read_csv

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MOST_CHOICES = 1_000_000
"""No sweep has more points to choose among."""


class _Tables(NamedTuple):
    runs: "pd.DataFrame"
    summary: "pd.DataFrame"
    config: dict[str, Any]
    info: Manifest
    """The content of `run.json`."""


class Results(_Tables):
    """A finished sweep."""

    folder: Path

    def delays(self) -> "pd.DataFrame":
        """The Mbit that a run serves with each `delay`, at each `point`, a row of the summary."""
        if "delays.csv" not in self.info["files"]:
            raise ValueError(
                "this sweep has no distribution of delays; run it with percentiles=true and "
                "overwrite=true"
            )
        if read_manifest(self.folder)["fingerprint"] != self.info["fingerprint"]:
            raise ValueError(f"{self.folder} has changed since it was loaded; load it again")
        return read_csv(self.folder / "delays.csv", [])

    def compare(
        self, measures: str | Sequence[str] | None = None, **baseline: object
    ) -> "pd.DataFrame":
        """Each point less a baseline, seed by seed: the mean differences with their 95% intervals.

        The keywords choose the baseline, as in `policy="greedy"` or `epsilon=5`; by default it is
        the first policy. A point is paired with the baseline's that agrees with it on the keys that
        both are swept over. Of several, that is the one of most utility; `against` names it.
        Totals of runs that measured different numbers of slots are first scaled to one span.
        """
        from todg_jax.sweeps.comparable import comparable_runs
        from todg_jax.sweeps.paired import differences

        require_bounded("the baseline", [measures, baseline], MOST_CHOICES)
        axes, names = self.info["axes"], [measures] if isinstance(measures, str) else measures
        baseline = baseline or {"policy": next(iter(axes))}
        runs = comparable_runs(self.runs, self.summary, self.config, self.info, names or [])
        return differences(runs, self.summary, axes, baseline, names)

    def draw(
        self,
        path: str | Path,
        kind: str | None = None,
        *,
        x: str | None = None,
        y: str | Sequence[str] | None = None,
        where: Mapping[str, object] | None = None,
        color: str | None = None,
        style: str | None = None,
        panels: str | Sequence[str] | None = None,
        log: str | Sequence[str] | None = None,
        title: str | None = None,
        width: float | None = None,
    ) -> "Figure":
        """Draw one figure as PDF, SVG or PNG, by the suffix of `path`.

        Args:
            kind: "curves" of `y` against `x`, which is the default if `x` is given; each policy's
                "frontier" of utility against delay; the "cdf" of delays; or "queues" over time.
            x, y: Columns of the summary. Each of several `y` has its own panel.
            where: The value, or values, of some keys to keep. All other points are drawn.
            color, style, panels: The keys that colours, line styles and panels follow. Swept keys
                that are not named get a role by themselves. "type" is the task type.
            log: The columns that get a logarithmic axis.
            width: In inches: by default a journal's column, or its page for over two panels.
        """
        from todg_jax.sweeps.pictures.stored import draw_stored

        options = dict(
            kind=kind,
            x=x,
            y=y,
            where=where,
            color=color,
            style=style,
            panels=panels,
            log=log,
            title=title,
            width=width,
        )
        require_bounded("the choice of points", options, MOST_CHOICES)
        return draw_stored(
            self.runs, self.summary, self.config, self.info, self.delays, path, options
        )

    def plot(self, folder: str | Path) -> list[Path]:
        """Draw the sweep's own plots into `folder`, without simulating."""
        from todg_jax.plots.picture import SUFFIXES
        from todg_jax.sweeps.pictures.overview import draw_overview, plot_names

        if Path(folder).suffix.lower() in SUFFIXES and not Path(folder).is_dir():
            raise ValueError(f"plot fills a folder; for one figure, call draw({str(folder)!r})")
        Path(folder).mkdir(parents=True, exist_ok=True)
        paths = {key: Path(folder, name) for key, name in plot_names(self.info["axes"]).items()}
        for key, path in paths.items():
            draw_overview(self.summary, self.info["axes"], key, path)
        return list(paths.values())


def load(out: str | Path) -> Results:
    """The tables that a sweep stored in the folder `out`."""
    import yaml

    folder = Path(out).expanduser()
    info = read_manifest(folder)
    names = "runs.csv", "summary.csv", "config.yaml"
    if not (info["complete"] and all((folder / name).exists() for name in names)):
        raise ValueError(f"the sweep in {folder} is not complete; run its command again to finish")
    runs, summary = (read_csv(folder / name, info["text_columns"]) for name in names[:2])
    if (len(runs), len(summary)) != (info["runs"], info["points"]):
        raise ValueError(
            f"the tables in {folder} have lost or gained rows; move them away and run the "
            "sweep's command again"
        )
    stored = Results(runs, summary, yaml.safe_load((folder / names[2]).read_text("utf-8")), info)
    stored.folder = folder.absolute()
    return stored
