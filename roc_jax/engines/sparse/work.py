"""An estimate of a gradient's time, in microseconds on one core of the benchmarks' machine."""

from .substep import Substep


def of_substep(substep: Substep, numbers_per_set: int) -> float:
    sets = sum(len(tier.feeds) for tier in substep.tiers)
    per_term = (
        2 * len(substep.tiers)
        + sets * numbers_per_set * (substep.hamiltonian.pattern.cost + 6) * 5e-4
    )
    return len(substep.to_end) * per_term


def at_least(size: int, columns: int) -> float:
    """Return the time of a step with the shortest series, and three diagonals."""
    return 6 * (2 + 2 * size * columns * 9 * 5e-4)
