"""Run the notebooks. As a script, for `make notebooks`, it also stores their outputs."""

import sys
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).parent.parent / "notebooks"
NAMES = sorted(path.stem for path in FOLDER.glob("*.ipynb"))


def executed(name):
    book = nbformat.read(FOLDER / f"{name}.ipynb", 4)
    return nbclient.execute(book, cwd=FOLDER, record_timing=False)


if __name__ == "__main__":
    for name in sys.argv[1:] or NAMES:
        nbformat.write(executed(name), FOLDER / f"{name}.ipynb")
