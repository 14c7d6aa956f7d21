"""What a callback sees of a running search, and when it is called."""

import abc
from typing import Any

import numpy as np

from ..problem.pulse import Pulse
from .race import Race

# What tells a search from others, as plain JSON. `resume.identity_of` makes it.
Identity = dict[str, Any]


class Progress:
    """What a callback sees of a running search."""

    def __init__(self, race: Race, identity: Identity) -> None:
        self._race, self._identity = race, identity

    @property
    def iterations(self) -> int:
        """The iterations so far, of all starts together."""
        return sum(int(run.iterations) for run in self._race.runs.values())

    @property
    def planned(self) -> int:
        """The most iterations that the search can take."""
        rungs = self._race.rungs
        lengths = np.diff([rung.until for rung in rungs], prepend=0)
        return int(lengths @ [rung.starts for rung in rungs])

    @property
    def starts(self) -> int:
        """The number of starts that have not been dropped."""
        return len(self._race.alive)

    @property
    def objective(self) -> float:
        """The best objective so far."""
        return self._race.objective(self._race.leader())

    @property
    def pulse(self) -> Pulse:
        """The best pulse so far."""
        return self._race.pulse(self._race.leader())


class AbstractCallback(abc.ABC):
    """Is called with the `Progress` about once a second. A plain function does as well."""

    @abc.abstractmethod
    def __call__(self, progress: Progress) -> None: ...

    def close(self, progress: Progress) -> None:  # noqa: B027
        """Is called once, when the search ends or is interrupted."""

    def checking(self, done: int, total: int) -> None:  # noqa: B027
        """Is called while the pulse is checked, after `close`. The last call has done == total."""
