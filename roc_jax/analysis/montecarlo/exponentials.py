"""Evolution by matrix exponentials, for a small equation that is constant within each step.

Their cost grows only with the logarithm of a step's angle, so they suit a stiff drift.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Complex

from .equation import Equation, Points

# At this norm, the first term that the Taylor series leaves out is below 3e-16.
_LARGEST_NORM, _DEGREE = 0.25, 11
_ENTRIES_AT_ONCE = 30_000


def _exponentials(generators: Complex[np.ndarray, "... n n"]) -> Complex[np.ndarray, "... n n"]:
    """Scale and square. SciPy's `expm` takes a stack too, but one matrix at a time."""
    norm = abs(generators).sum(-1).max()
    if not norm < 1e12:
        raise ValueError("the simulation does not converge: check the problem's units")
    squarings = int(np.ceil(np.log2(max(norm / _LARGEST_NORM, 1))))
    first = generators / 2**squarings
    second = first @ first
    third, identity = second @ first, np.eye(first.shape[-1])
    # Horner's rule in the third power takes five products in place of ten.
    inverse_factorials = 1 / np.cumprod(np.r_[1, np.arange(1, _DEGREE + 1)])
    total = None
    for constant, linear, square in inverse_factorials.reshape(-1, 3)[::-1]:
        block = constant * identity + linear * first + square * second
        total = block if total is None else block + third @ total
    for _ in range(squarings):
        total = total @ total  # type: ignore[operator]
    return total  # type: ignore[return-value]


def are_cheaper(equation: Equation, states: np.ndarray, size: int) -> bool:
    """Compare rough times, in ns per step, of exponentials of this size and of Runge–Kutta."""
    if not equation.is_constant_in_steps or size > 1024:
        return False
    steps = np.unique(np.linspace(0, equation.problem.steps - 1, 8).astype(int))
    coefficients = equation.coefficients(Points(steps, np.full(len(steps), 0.5)))
    angle = abs(coefficients).sum(1).max(1).mean()
    products = 6 + np.log2(1 + angle / _LARGEST_NORM)
    exponentials = equation.count * products * (200 + 10 * size**2 + 0.3 * size**3)
    slopes = 12 * (1 + angle / 2)
    return bool(exponentials < slopes * (3e4 + 30 * states.size * (1 + len(equation.jumps))))


def evolved(
    equation: Equation, states: np.ndarray, are_densities: bool, after_step: Callable[[], object]
) -> np.ndarray:
    """Return the final kets, or the final density matrices."""
    matrices = np.array([part.matrix.toarray() for part in equation.parts])
    identity = np.eye(matrices.shape[-1])
    if are_densities:  # With ρ flattened row by row, A ρ B is (A ⊗ Bᵀ) ρ.
        jumps = [jump.matrix.toarray() for jump in equation.jumps]
        left = [np.kron(matrix, identity) for matrix in matrices]
        right = [np.kron(identity, matrix.conj()) for matrix in matrices]
        matrices = np.array([*left, *right, *(np.kron(jump, jump.conj()) for jump in jumps)])
    size, steps = matrices.shape[-1], equation.problem.steps
    columns = np.moveaxis(states.reshape(size, -1, equation.count), -1, 0)

    at_once = max(1, _ENTRIES_AT_ONCE // (equation.count * size**2))
    for first in range(0, steps, at_once):
        indices = np.arange(first, min(first + at_once, steps))
        points = Points(indices, np.full(len(indices), 0.5))
        weights = -1j * equation.coefficients(points)
        if are_densities:
            rates = abs(equation.jump_coefficients(points)) ** 2
            weights = np.concatenate([weights, weights.conj(), rates], axis=1)
        for propagators in _exponentials(np.tensordot(weights, matrices, (1, 0))):
            columns = propagators @ columns
            after_step()
    return np.moveaxis(columns, 0, -1).reshape(states.shape)
