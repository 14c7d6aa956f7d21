"""Make a page of the reference from each row of the tables in api.md, and link its names there."""

import logging
import re
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import roc_jax

log = logging.getLogger("mkdocs.hooks.reference")

API_PAGE = Path(__file__).parents[1] / "api.md"
# | topic | `name`, `name` |, where the topic may be a link, or begin with a module: `plot`: figures
ROW = re.compile(
    r"^\| (?:`(?P<module>\w+)`: )?\[?(?P<topic>[\w -]+)(?:\]\((?P<guide>\S+)\))? "
    r"\| (?P<names>`.*`) \|$",
    re.MULTILINE,
)
NAME = re.compile(r"`(\w+)`")


@dataclass(frozen=True)
class Topic:
    """One row of api.md. `prefix` is `"models."`, `"plot."` or empty."""

    title: str
    prefix: str
    names: list[str]
    guide: str | None

    @classmethod
    def of(cls, row: re.Match[str]) -> "Topic":
        prefix = f"{row['module']}." if row["module"] else ""
        return cls(row["topic"].capitalize(), prefix, NAME.findall(row["names"]), row["guide"])

    @property
    def uri(self) -> str:
        return f"reference/{self.title.lower().replace(' ', '-')}.md"


def topics() -> list[Topic]:
    return [Topic.of(row) for row in ROW.finditer(API_PAGE.read_text(encoding="utf-8"))]


def definition_of(name: str) -> str:
    """Return where a public name is defined.

    mkdocstrings reads the source without running it. Given `roc_jax.cost` or
    `roc_jax.models.qubit`, it would find the module of that name instead of the function.
    """
    public = attrgetter(name)(roc_jax)
    return f"{public.__module__}.{public.__qualname__}"


def markdown_of(topic: Topic) -> str:
    parts = [f"# {topic.title}"]
    if topic.guide:
        parts.append(f"The [manual](../{topic.guide}) shows how these work together.")
    for name in topic.names:
        public = topic.prefix + name
        parts.append(f'<a id="roc_jax.{public}"></a>')
        parts.append(
            f"::: {definition_of(public)}\n"
            "    options:\n"
            f"      heading: roc.{public}\n"
            f"      toc_label: {name}"
        )
    return "\n\n".join(parts)


def on_config(config: MkDocsConfig) -> None:
    section = next(entry["Reference"] for entry in config.nav if "Reference" in entry)
    section.extend(topic.uri for topic in topics())

    # A row that `ROW` does not match would otherwise drop out of the reference unnoticed.
    shown = {topic.prefix + name for topic in topics() for name in topic.names}
    for prefix, module in {"": roc_jax, "models.": roc_jax.models, "plot.": roc_jax.plot}.items():
        for name in module.__all__:
            if prefix + name not in shown and name not in ("models", "plot"):
                log.warning("roc_jax.%s%s is in no row of api.md", prefix, name)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for topic in topics():
        files.append(File.generated(config, topic.uri, content=markdown_of(topic)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    def with_links(row: re.Match[str]) -> str:
        topic = Topic.of(row)
        links = [f"[`{name}`]({topic.uri}#roc_jax.{topic.prefix}{name})" for name in topic.names]
        return row[0].replace(row["names"], ", ".join(links))

    return ROW.sub(with_links, markdown) if page.file.src_uri == API_PAGE.name else markdown
