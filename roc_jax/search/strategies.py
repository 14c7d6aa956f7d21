"""When a start stops, and how its weights change."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..problem import checks


class Stop(eqx.Module):
    """A start ends when its objective is at most `cost`, or when it no longer gains.

    It no longer gains once its best value has not fallen by the share `gain` in `patience`
    iterations.
    """

    cost: Any
    gain: Any
    patience: Any

    def __init__(self, cost: float = 1e-10, gain: float = 1e-3, patience: int = 150) -> None:
        self.cost = checks.as_strength(cost, "cost")
        self.gain = checks.as_strength(gain, "gain")
        self.patience = np.int64(checks.as_count(patience, "patience"))
        if gain >= 1:
            raise ValueError(f"gain must be a share below 1, got {gain:g}")


class LambdaSchedule(eqx.Module):
    """Steps 1 to 4 of arXiv:2403.00298: search, test the noiseless fidelity, change λ, repeat.

    A round ends when the search no longer gains, or after `iterations`. If the noiseless fidelity
    is then below `floor`, the weights of all noises are lowered and the optimiser starts afresh
    from the round's best pulse. They are multiplied by `factor`, or by up to its square if the
    floor is far. The result's history records the weights.
    """

    floor: Any
    factor: Any
    iterations: Any

    def __init__(self, floor: float = 0.9999, factor: float = 0.3, iterations: int = 300) -> None:
        for name, value in (("floor", floor), ("factor", factor)):
            if checks.as_positive(value, name) >= 1:
                raise ValueError(f"{name} must lie between 0 and 1, got {value:g}")
        self.floor, self.factor = np.float64(floor), np.float64(factor)
        self.iterations = np.int64(checks.as_count(iterations, "iterations"))

    def met(self, noiseless: Any) -> Bool[Array, ""]:
        return noiseless <= 1 - self.floor

    def next_scale(self, scale: Array, noiseless: Array) -> Float[Array, ""]:
        """Return the next factor on the weights. Near an optimum the error goes as its square."""
        needed = 0.7 * jnp.sqrt((1 - self.floor) / noiseless)
        return scale * needed.clip(self.factor**2, self.factor)


class Halving(eqx.Module):
    """Drops poor starts early: after `first` iterations, and again each time the count doubles.

    Each time the best share `keep` goes on, but never fewer than `least`. `keep=1` drops none.
    """

    first: int = eqx.field(static=True)
    keep: float = eqx.field(static=True)
    least: int = eqx.field(static=True)

    def __init__(self, first: int = 60, keep: float = 0.5, least: int = 2) -> None:
        self.first, self.least = checks.as_count(first, "first"), checks.as_count(least, "least")
        self.keep = checks.as_positive(keep, "keep")
        if self.keep > 1:
            raise ValueError(f"keep must be a share of at most 1, got {keep:g}")

    def rungs(self, starts: int, iterations: int) -> list[tuple[int, int]]:
        """Return, for each rung, the number of starts in it and the count that they run to."""
        rungs = [(starts, min(self.first, iterations))]
        while rungs[-1][1] < iterations:
            alive, count = rungs[-1]
            alive = min(alive, max(self.least, int(np.ceil(alive * self.keep))))
            rungs.append((alive, min(2 * count, iterations)))
        return rungs
