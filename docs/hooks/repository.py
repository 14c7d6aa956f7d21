"""Bring README.md and CONTRIBUTING.md into the site, and adapt links written for a git host."""

import logging
import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

log = logging.getLogger("mkdocs.hooks.repository")

ROOT = Path(__file__).parents[2]
PAGE_OF_FILE = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
# hooks/notebooks.py makes these pages.
PAGE_OF_NOTEBOOK = {
    f"notebooks/{path.name}": f"notebooks/{path.stem}.md" for path in ROOT.glob("notebooks/*.ipynb")
}
PAGES = PAGE_OF_FILE | PAGE_OF_NOTEBOOK
FILE_OF_PAGE = {page: file for file, page in PAGES.items()}
# Code is matched too, and left as it is, since `table[name](value)` looks like a link.
CODE_OR_LINK = re.compile(
    r"```.*?```|`[^`]*`|\[(?P<text>[^\[\]]*)\]\((?P<path>[^):#\s]+)(?P<anchor>#[^)]*)?\)", re.DOTALL
)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for file, page in PAGE_OF_FILE.items():
        files.append(File.generated(config, page, abs_src_path=str(ROOT / file)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    uri = page.file.src_uri
    source = FILE_OF_PAGE.get(uri, f"docs/{uri}")

    def for_the_site(link: re.Match[str]) -> str:
        if link["path"] is None:
            return link[0]
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link["path"]))
        if target in PAGES:
            target = f"docs/{PAGES[target]}"
        if target.startswith("docs/"):
            path = posixpath.relpath(target, posixpath.dirname(f"docs/{uri}"))
            return f"[{link['text']}]({path}{link['anchor'] or ''})"
        # The site does not hold the rest of the repository, so say where to look.
        if not (ROOT / target).exists():
            log.warning("%s links to %s, which does not exist", source, target)
        return f"{link['text']} (`{target}` in the repository)"

    return CODE_OR_LINK.sub(for_the_site, markdown)
