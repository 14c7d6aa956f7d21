"""Small tables, as text and as HTML."""

import html
from collections.abc import Sequence
from typing import NamedTuple


class TextTable(NamedTuple):
    """Cells are plain text. In a `numeric` table all columns but the first align to the right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: bool = True
    notes: Sequence[str] = ()

    def __str__(self) -> str:
        rows = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

        def line(row: Sequence[str]) -> str:
            pad = str.rjust if self.numeric else str.ljust
            return "  ".join([row[0].ljust(widths[0]), *map(pad, row[1:], widths[1:])]).rstrip()

        return "\n".join([*map(line, rows), *self.notes])

    def html(self) -> str:
        def line(row: Sequence[str], tag: str) -> str:
            sides = ["left"] + ["right" if self.numeric else "left"] * (len(row) - 1)
            cells = (
                f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
                for cell, side in zip(row, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        body = "".join(line(row, "td") for row in self.rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        # The classes keep MathJax in notebooks from reading a name as a formula.
        return (
            '<div class="tex2jax_ignore mathjax_ignore"><table>'
            f"<thead>{line(self.header, 'th')}</thead><tbody>{body}</tbody></table>{notes}</div>"
        )
