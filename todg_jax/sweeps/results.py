"""Stored results. pandas and matplotlib are imported only when they are needed."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from todg_jax.config.keys import from_python
from todg_jax.plots.selection import swept_keys
from todg_jax.specs.bounds import require_bounded
from todg_jax.sweeps.store import Tables, read_manifest, stored_catalogue
from todg_jax.sweeps.tables import read_csv

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_CHOICES = 1_000_000
"""No sweep has more points to choose among."""
_NAMED_IN_A_REPR = 5


def _some(names: list[str]) -> str:
    if len(names) > _NAMED_IN_A_REPR:
        names = [*names[:_NAMED_IN_A_REPR], "..."]
    return ", ".join(names)


class Results(Tables):
    """A finished sweep, as `sweep` and `load` return it.

    Attributes:
        runs: A table with a row for each point and seed.
        summary: A table with a row for each point: each measure's mean over the seeds, and the
            half-width of its 95% interval as `<name>_ci`.
        config: The keys with which the sweep ran.
        info: The content of `run.json`: versions, hardware, timing and the catalogue of measures.
        folder: Where its files are.
    """

    folder: Path

    def __repr__(self) -> str:
        points = len(self.summary)
        parts = [f"{points:,} points", f"{len(self.runs) // points:,} seeds"]
        parts.append(f"policy {_some(list(self.info['axes']))}")
        swept = swept_keys(self.info["axes"])
        if swept:
            parts.append(f"swept over {_some(swept)}")
        return f"<sweep in {vars(self).get('folder', 'no folder')}: {'; '.join(parts)}>"

    def delays(self) -> "pd.DataFrame":
        """Read the distribution of delays, which a sweep has unless `percentiles` is false.

        Returns:
            A row for each `point`, which is a row of the summary, and each `delay` in slots. It
            holds the Mbit, or the tasks, that a run serves with that delay, in all and by type.
        """
        if "delays.csv" not in self.info["files"]:
            raise ValueError(
                "this sweep has no distribution of delays; if its model measures them, run it "
                "with percentiles=true and overwrite=true"
            )
        if read_manifest(self.folder)["fingerprint"] != self.info["fingerprint"]:
            raise ValueError(f"{self.folder} has changed since it was loaded; load it again")
        return read_csv(self.folder / "delays.csv", [])

    def compare(
        self, measures: str | Sequence[str] | None = None, **baseline: object
    ) -> "pd.DataFrame":
        """Subtract a baseline from each other point, seed by seed.

        A point is paired with the baseline's point that agrees with it on the keys that both are
        swept over. Of several, that is the one with the best score: `utility`, or `success_rate`
        for whole tasks. Totals of runs that measured different numbers of slots are first scaled
        to one span.

        Args:
            measures: The columns of `runs` to compare. By default, the model's main measures.
            baseline: The keys that choose the baseline, as in `policy="greedy"` or `epsilon=5`.
                By default it is the first policy.

        Returns:
            A row for each point, with the mean differences, the half-widths of their 95% intervals
            as `<name>_ci`, and the point that was subtracted as `against`.
        """
        from todg_jax.sweeps.paired import differences
        from todg_jax.sweeps.reopening import comparable

        require_bounded("the baseline", [measures, baseline], MOST_CHOICES)
        if isinstance(measures, str):
            measures = [measures]
        runs, _, catalogue = comparable(self, measures or [])
        return differences(runs, self.summary, self.info["axes"], catalogue, baseline, measures)

    def table(
        self,
        path: str | Path,
        columns: str | Sequence[str] | Mapping[str, str] | None = None,
        where: Mapping[str, object] | None = None,
    ) -> str:
        """Write a table for a paper, with each point's means and their 95% intervals.

        A `.tex` or `.md` table has headings with units, and cells such as "9.39 ± 0.02", whose
        digits follow the intervals. One seed gives no interval. A `.csv` has all digits, and each
        half-width as `<name>_ci`. Names stay plain text in all three.

        Args:
            path: The file. A `.tex` holds one `tabular`, which needs the package booktabs.
            columns: Columns of the summary, or a mapping from them to your own headings. By default
                they are the score, and those of `drop_rate`, `on_time`, `delay_mean`, `delay_p99`
                and `energy` that add to it. The policy and the keys that vary are always shown.
            where: The value, or values, of some keys to keep, as for `draw`.

        Returns:
            The text of the file. `sweep` has an example.
        """
        from todg_jax.sweeps.publishing import write_table

        require_bounded("the choice of points", [columns, where], MOST_CHOICES)
        file = Path(path).expanduser()
        return write_table(self, self.folder, file, from_python(columns), from_python(where))

    def draw(
        self,
        path: str | Path | None = None,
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
        labels: Mapping[str, str] | None = None,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Draw one figure and return it.

        Args:
            path: The file, which is a PDF, an SVG or a PNG by its suffix. None saves nothing.
            kind: "curves" of `y` against `x`, which is the default if `x` is given; each policy's
                "frontier" of its score against delay; the "cdf" of delays; or, for the fluid
                model, "queues" over time.
            x, y: Columns of the summary. Each of several `y` has its own panel. If `x` is a
                measure, a line joins each policy's settings.
            where: The value, or values, of some keys to keep. All other points are drawn.
            color, style, panels: The keys that colours, line styles and panels follow. Swept keys
                that are not named get a role by themselves. "type" is the task type.
            log: The columns that get a logarithmic axis.
            title: The text above the figure.
            width: In inches: by default a journal's column, or its page for over two panels.
            labels: Your own words for columns, policies and scenarios, as plain text, such as
                `{"delay_mean": "Latency (slots)", "todg": "Proposed"}`.
            ax: Your own matplotlib axes to draw into, or one for each panel.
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
            labels=labels,
        )
        require_bounded("the choice of points", options, MOST_CHOICES)
        return draw_stored(self, self.delays, path, ax, from_python(options))

    def plot(self, folder: str | Path) -> list[Path]:
        """Draw the sweep's own plots again, without simulating.

        Args:
            folder: Where the plots go. It is made if it is missing.

        Returns:
            The paths of the PNG files.
        """
        from todg_jax.plots.picture import SUFFIXES
        from todg_jax.sweeps.pictures.overview import draw_overview, plot_names

        if Path(folder).suffix.lower() in SUFFIXES and not Path(folder).is_dir():
            raise ValueError(f"plot fills a folder; for one figure, call draw({str(folder)!r})")
        Path(folder).mkdir(parents=True, exist_ok=True)
        axes = self.info["axes"]
        catalogue = stored_catalogue(self.info)
        paths = {key: Path(folder, name) for key, name in plot_names(axes, catalogue).items()}
        for key, path in paths.items():
            draw_overview(self.summary, axes, key, path, catalogue)
        return list(paths.values())


def load(out: str | Path) -> Results:
    """Open a finished sweep of this release or an earlier one. Nothing is simulated.

    Args:
        out: The folder in which the sweep stored its files.

    Returns:
        The tables `runs` and `summary`, with the methods `table`, `draw`, `compare`, `plot` and
        `delays`.

    >>> load("no/such/folder")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    ValueError: no...folder has no readable run.json of a sweep

    `sweep` has an example in which it finds one.
    """
    import yaml

    folder = Path(out).expanduser()
    info = read_manifest(folder)
    names = "runs.csv", "summary.csv", "config.yaml"
    if not (info["complete"] and all((folder / name).exists() for name in names)):
        raise ValueError(f"the sweep in {folder} is not complete; run its command again to finish")
    runs = read_csv(folder / "runs.csv", info["text_columns"])
    summary = read_csv(folder / "summary.csv", info["text_columns"])
    if (len(runs), len(summary)) != (info["runs"], info["points"]):
        raise ValueError(
            f"the tables in {folder} have lost or gained rows; move them away and run the "
            "sweep's command again"
        )
    config = yaml.safe_load((folder / "config.yaml").read_text("utf-8"))
    stored = Results(runs, summary, config, info)
    stored.folder = folder.absolute()
    return stored
