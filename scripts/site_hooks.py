"""What MkDocs needs to show the README on the site's first page, and a notebook as a page."""

import json
import re
from pathlib import Path

from mkdocs.structure.files import File, Files

README = Path(__file__).parents[1] / "README.md"


class Notebook(File):
    """A notebook that MkDocs takes for a page. It is not run: its stored outputs are shown."""

    def is_documentation_page(self) -> bool:
        return True

    @property
    def content_string(self) -> str:
        cells = json.loads(super().content_string)["cells"]
        return "\n\n".join(map(cell_as_markdown, cells))


def cell_as_markdown(cell: dict) -> str:
    """Return a cell's text, or its code with what that printed and drew."""
    source = "".join(cell["source"])
    if cell["cell_type"] == "markdown":
        return source
    parts = [f"```python\n{source}\n```"]
    for output in cell["outputs"]:
        if output["output_type"] == "stream":
            parts.append(f"```text\n{''.join(output['text'])}```")
        else:
            picture = "".join(output["data"]["image/png"]).replace("\n", "")
            parts.append(f"![The figure that this cell draws](data:image/png;base64,{picture})")
    return "\n\n".join(parts)


def on_files(files: Files, config: dict) -> Files:
    """Make each notebook a page."""
    for file in list(files):
        if file.src_uri.endswith(".ipynb") and file.inclusion.is_included():
            files.remove(file)
            files.append(Notebook(file.src_uri, file.src_dir, file.dest_dir, False))
    return files


def on_page_markdown(markdown: str, page: object, **_: object) -> str:
    """On the first page, put the README in place of the opening lines that point to it."""
    if page.file.src_uri != "index.md":
        return markdown
    overview, _ = README.read_text("utf-8").split("\n## The manual\n")
    contents = markdown[markdown.index("\n## ") :]
    contents = re.sub("^## ", "### ", contents, flags=re.M)
    return overview.replace("](docs/", "](") + "\n## The manual\n" + contents
