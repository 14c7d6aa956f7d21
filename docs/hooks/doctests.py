"""Show the `Example:` of a docstring as code."""

import re
from typing import Any

import griffe


class Doctests(griffe.Extension):
    """Griffe finds doctests only under `Examples:`. Elsewhere `>>>` is a Markdown quotation."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
