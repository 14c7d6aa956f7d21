"""A pulse's error across the members of its ensembles."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float


@dataclass(frozen=True, eq=False)
class Profile:
    """The budget's total at each member. `weights` and `infidelity` have an axis for each ensemble.

    Attributes:
        values: The values of each ensemble, by its name.
        weights: The probability of each member.
        infidelity: The sum of all lines at each member.
    """

    values: dict[str, Float[np.ndarray, " _"]]
    weights: Float[np.ndarray, "..."]
    infidelity: Float[np.ndarray, "..."]

    @property
    def _worst_member(self) -> tuple[np.intp, ...]:
        possible = np.where(self.weights > 0, self.infidelity, -np.inf)
        return np.unravel_index(possible.argmax(), possible.shape)

    @property
    def worst(self) -> float:
        """The largest infidelity of any member that has a weight."""
        return float(self.infidelity[self._worst_member])

    def summary(self) -> str:
        pairs = zip(self.values.items(), self._worst_member, strict=True)
        place = ", ".join(f"{name} = {values[index]:.4g}" for (name, values), index in pairs)
        return (
            f"Each line is the mean over {self.weights.size} members. "
            f"The worst has a total of {self.worst:.3e}, at {place}."
        )
