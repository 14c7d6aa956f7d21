"""Checkpoints, from which a search resumes exactly."""

import os
import time
from typing import Any

import numpy as np

from ..search.field import AbstractStore, Progress, state_of
from ..spec import checks
from .archive import blaming, read_archive, write_archive
from .files import PathLike

VERSION = 1


class Checkpoint(AbstractStore):
    """A callback that writes a search's whole state to `path`, `every` so many seconds.

    If the file exists, the search goes on from it and ends with the pulse that it would have found
    without a break. The checkpoint of another search is refused, unless `overwrite` is set.
    """

    def __init__(self, path: PathLike, every: float = 5.0, *, overwrite: bool = False) -> None:
        self.path, self.overwrite = os.fspath(path), overwrite
        self.every = checks.as_number(every, "every", minimum=0)
        self._due = 0.0

    def restore(self, identity: dict[str, Any]) -> dict[str, np.ndarray]:
        if not os.path.isdir(folder := os.path.dirname(self.path) or "."):
            raise FileNotFoundError(f"the folder {folder} does not exist")
        if not os.path.lexists(self.path):
            return {}
        try:
            return self._read(identity)
        except ValueError:
            if self.overwrite:
                return {}
            raise

    def is_foreign(self, identity: dict[str, Any]) -> bool:
        try:
            if os.path.lexists(self.path):
                self._read(identity)
        except ValueError:
            return True
        return False

    def _read(self, identity: dict[str, Any]) -> dict[str, np.ndarray]:
        document, arrays = read_archive(self.path, "checkpoint", VERSION)
        with blaming(self.path, "checkpoint"):
            changed = [
                name for name in identity if _differ(identity[name], document["search"][name])
            ]
        if changed:
            raise ValueError(
                f"{self.path} belongs to another search, with a different {changed[0]}: "
                "repeat that search to resume it, or remove the file"
            )
        return arrays

    def __call__(self, progress: Progress) -> None:
        if time.monotonic() >= self._due:
            began = time.monotonic()
            self.close(progress)
            self._due = began + max(self.every, 20 * (time.monotonic() - began))

    def close(self, progress: Progress) -> None:
        identity, arrays = state_of(progress)
        if arrays:
            write_archive(self.path, "checkpoint", VERSION, {"search": identity}, arrays, True)


def _differ(mine: Any, stored: Any) -> bool:
    """Compare numbers loosely enough for another machine's rounding."""
    if isinstance(mine, list) and mine and isinstance(mine[0], float):
        return len(mine) != len(stored) or not np.allclose(mine, stored, rtol=1e-5, atol=1e-13)
    return bool(mine != stored)
