"""What a search returns."""

import importlib.metadata
import platform
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from ..analysis.budget import Budget
from ..analysis.display import Table
from ..analysis.verify import Replay
from ..spec.problem import Problem
from ..spec.pulse import Pulse


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """The winning start's best point after each iteration.

    `objective` is the sum over `names` of `weights[name] * terms[name]`. The weights change where
    a `LambdaSchedule` chose new ones.
    """

    objective: Float[np.ndarray, " iterations"]
    terms: dict[str, Float[np.ndarray, " iterations"]]
    weights: dict[str, Float[np.ndarray, " iterations"]]

    def __len__(self) -> int:
        return len(self.objective)

    def __repr__(self) -> str:
        return f"History({len(self)} iterations of {list(self.terms)})"


def versions() -> dict[str, str]:
    """Return the versions of Python and of the libraries that a result depends on."""
    found = {"python": platform.python_version()}
    for name in ("roc-jax", "jax", "jaxlib", "equinox", "optax", "numpy", "scipy"):
        try:
            found[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            found[name] = "unknown"
    return found


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The best pulse of a search, with its budget.

    Attributes:
        replay: The noiseless error on the search's model, and by independent simulation on the
            finer one.
        unrounded: The budget's total before the pulse was rounded for an instrument, if it was.
        status: Why the search ended: "reached" its goal, "converged", ran out of "iterations", or
            was "interrupted". It "missed" the target or the schedule's floor, or it "failed".
        message: The same in a sentence, with advice if something went wrong.
        objectives: The best objective of every start, dropped ones included.
    """

    problem: Problem
    pulse: Pulse
    budget: Budget
    replay: Replay
    history: History
    unrounded: float | None
    status: str
    message: str
    seed: int
    objectives: Float[np.ndarray, " starts"]
    seconds: float
    versions: dict[str, str] = field(default_factory=versions)

    @property
    def success(self) -> bool:
        return self.status in ("reached", "converged", "iterations")

    def _summary(self) -> Table:
        starts = f"{len(self.objectives)} start" + "s" * (len(self.objectives) != 1)
        effort = f"{starts} from seed {self.seed}, in {self.seconds:.0f} s"
        rows = [("pulse", repr(self.pulse)), ("search", effort), *self.replay.rows()]
        if self.unrounded is not None:
            rows.append(("unrounded", f"{self.unrounded:.3e} before rounding for the instrument"))
        return Table((self.status, self.message), rows, numeric=False)

    def __repr__(self) -> str:
        return f"{self.budget}\n\n{self._summary()}"

    def _repr_html_(self) -> str:
        return self.budget._repr_html_() + self._summary().html()
