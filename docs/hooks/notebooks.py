"""Make a page of each notebook, with the outputs that are stored in it."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        text, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        # As HTML, a figure is not taken for a link into the repository.
        text = re.sub(r"!\[png\]\((.*?)\)", r'<img src="\1" alt="The figure of this cell">', text)
        files.append(File.generated(config, f"notebooks/{path.stem}.md", content=text))
        for name, image in resources["outputs"].items():
            files.append(File.generated(config, f"notebooks/{name}", content=image))
    return files
