"""Run the tutorial in an empty folder, and store what it prints and draws in the notebook."""

import tempfile
from pathlib import Path

import nbclient
import nbformat

TUTORIAL = Path(__file__).parents[1] / "docs/start/tutorial.ipynb"

notebook = nbformat.read(TUTORIAL, as_version=4)
with tempfile.TemporaryDirectory() as folder:
    nbclient.execute(notebook, cwd=folder, record_timing=False, coalesce_streams=True)
for cell in notebook.cells:
    if cell.cell_type == "code":
        # Progress bars hold timings, which would change with every run.
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
notebook.metadata.language_info = {"name": "python"}
nbformat.write(notebook, TUTORIAL)
