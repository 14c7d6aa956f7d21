"""Some levels of a system, given by their indices or as the operator that counts them."""

from typing import Any

import numpy as np

from . import checks
from .checks import Fixed
from .matrices import Matrix, diagonal_matrix


def as_levels(levels: Any, what: str) -> Fixed:
    if len(np.shape(levels)) != 1:
        return Fixed(checks.as_hermitian_operator(levels, what))
    if np.asarray(levels).dtype.kind not in "iu" or min(levels) < 0:
        raise ValueError(f"{what} must be an operator or indices, got {levels!r}")
    return Fixed(np.asarray(levels, int))


def counting(levels: np.ndarray, dimension: int, what: str) -> Matrix:
    """Return the operator whose expectation is the population of some levels."""
    if levels.ndim == 2:
        checks.check_shape(levels, dimension, what)
        return levels
    if levels.max() >= dimension:
        raise ValueError(f"{what} names level {levels.max()} of {dimension}")
    return diagonal_matrix(np.bincount(levels, minlength=dimension))
