"""One self-contained HTML page with the claims and the figures."""

import base64
import re
from collections.abc import Mapping
from html import escape
from pathlib import Path

import pandas as pd

from todg_jax.config.keys import Config
from todg_jax.paper.figure import Figure

_PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>TODG: the paper's evaluation, measured again</title>
<style>
body {{ font: 16px/1.45 system-ui, sans-serif; max-width: 70rem; margin: auto; padding: 1rem; }}
table {{ border-collapse: collapse; }}
th, td {{ border-bottom: 1px solid #ccc; padding: .35rem .6rem; text-align: left; }}
.yes {{ color: #14692e; }} .no {{ color: #b3261e; font-weight: bold; }}
img {{ max-width: 100%; max-height: 36rem; }} figure {{ margin: 2.5rem 0; }}
</style>
<h1>TODG: the paper's evaluation, measured again</h1>
<p>{method}</p>
<h2>Claims</h2>
<div style="overflow-x: auto"><table>
<tr><th>Claim</th><th>Figure</th><th>Measured</th><th>Holds</th></tr>
{claims}
</table></div>
<h2>Figures</h2>
{figures}
</html>
"""


def _text(text: object) -> str:
    """Escape some text, and set what it has between backticks as code."""
    return re.sub(r"`([^`]*)`", r"<code>\1</code>", escape(str(text)))


def _picture(folder: Path, name: str, figure: Figure) -> str:
    # The picture goes inside the page, which can then be sent on as one file.
    png = base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
    image = f'<img alt="{escape(str(figure.title))}" src="data:image/png;base64,{png}">'
    caption = f"<figcaption><b>{escape(name)}.</b> {_text(figure.caption)}</figcaption>"
    return f'<figure id="{escape(name)}">{image}{caption}</figure>'


def render(
    folder: Path, figures: Mapping[str, Figure], claims: pd.DataFrame, settings: Config
) -> str:
    """Return the page, with the pictures that are in `folder`."""
    method = (
        f"Means of {settings['seeds']} runs of {settings['slots']:,} slots, with 95% "
        "intervals. Each verdict is computed from the data of its figure."
    )
    if settings["quick"]:
        method = "<strong>Quick mode: these runs are too short to judge any claim.</strong>"
    rows = (
        f'<tr><td>{_text(claim)}</td><td><a href="#{name}">{name}</a></td>'
        f'<td>{_text(measured)}</td><td class="{holds}">{holds}</td></tr>'
        for claim, name, measured, holds in claims.to_numpy()
    )
    pictures = (_picture(folder, name, figure) for name, figure in figures.items())
    return _PAGE.format(method=method, claims="\n".join(rows), figures="\n".join(pictures))
