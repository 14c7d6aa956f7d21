"""Convert the manual's LaTeX to MathML as the site is built, so that it needs no script or font."""

import html
import logging
import re
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.pages import Page

log = logging.getLogger("mkdocs.hooks.mathml")

# What pymdownx.arithmatex makes of $…$ and $$…$$.
FORMULA = re.compile(
    r'<(?P<tag>span|div) class="arithmatex">\\[(\[](?P<latex>.*?)\\[)\]]</(?P=tag)>', re.DOTALL
)
# The bars of a norm and the slash, unless they follow \left or \right. A browser would stretch them
# out of line, and space them as operators. LaTeX does neither.
BAR = re.compile(
    r'<mo(?: stretchy="false")?(?: fence="false")?(?: stretchy="false")?>'
    r"(\||&#x0007C;|&#x02016;|&#x0002F;)</mo>"
)
PLAIN_BAR = r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>'


def on_page_content(content: str, page: Page, **_: Any) -> str:
    def as_mathml(formula: re.Match[str]) -> str:
        tag, latex = formula["tag"], html.unescape(formula["latex"])
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        mathml = BAR.sub(PLAIN_BAR, mathml)
        # The converter passes a command that it does not know through as text.
        for command in re.findall(r"\\[a-zA-Z]+", mathml):
            log.warning("%s: unknown LaTeX command %s in %s", page.file.src_uri, command, latex)
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return FORMULA.sub(as_mathml, content)
