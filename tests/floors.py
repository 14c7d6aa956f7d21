"""Print each runtime dependency pinned to its lower bound, for `make test-floors`."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    text = (Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8")
    for requirement in tomllib.loads(text)["project"]["dependencies"]:
        bound = re.match(r"([\w.-]+)>=([\d.]+)", requirement)
        if bound is None:
            raise SystemExit(f"the dependency {requirement!r} has no lower bound")
        print(f"{bound[1]}=={bound[2]}")
