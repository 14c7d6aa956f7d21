"""What every executor provides."""

import abc
import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..job import Job
from ..run import Run


class Chunk(NamedTuple):
    """Some iterations that have ended: their start's index, its state and its new history."""

    start: int
    run: Run
    rows: Float[np.ndarray, "iterations columns"]


# A runner takes starts by their indices, and the iteration to run them to. It yields `None` while
# it waits, so that progress shows and an interrupt is heard.
Runner = Callable[[dict[int, Run], int], Iterator[Chunk | None]]


class AbstractExecutor(abc.ABC):
    """Advances many starts. The pulse that a search finds does not depend on how."""

    @abc.abstractmethod
    def open(self, job: Job) -> contextlib.AbstractContextManager[Runner]:
        """Provide a function that runs starts up to a count, and yields each chunk that ends."""
