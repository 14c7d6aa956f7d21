"""What every strategy for a start provides."""

import abc
from dataclasses import dataclass

import numpy as np


class AbstractStart(abc.ABC):
    """Chooses the parameters at which a start begins."""

    @abc.abstractmethod
    def parameters(self, rng: np.random.Generator) -> np.ndarray:
        """Return parameters of the problem's shape. All randomness must come from `rng`."""


@dataclass(frozen=True)
class Starts:
    """The starts of one search: the `first` one, and all `others`.

    `follows_time` tells whether the rows of the shape's parameters are times, which breeding uses.
    """

    first: AbstractStart
    others: AbstractStart
    seed: int
    follows_time: bool

    def __call__(self, index: int) -> np.ndarray:
        # Each start has a generator of its own, so it is the same however many others there are,
        # and whichever of them a checkpoint holds already.
        rng = np.random.default_rng([self.seed, index])
        strategy = self.first if index == 0 else self.others
        return strategy.parameters(rng)
