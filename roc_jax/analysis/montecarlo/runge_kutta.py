"""Dormand and Prince's adaptive Runge–Kutta method of order eight, with SciPy's tableau.

SciPy's own solver asks for one slope at a time. Here the equation is told all the nodes of a step
in advance, so that its coefficients, and the user's functions, take one call for all of them.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.integrate import DOP853

from .frames import AtNodes
from .step_control import StepControl

# Gives the slope at some times, or `None` if it is zero at all of them.
Slopes = Callable[[Float[np.ndarray, " nodes"]], AtNodes | None]

_STAGES = DOP853.n_stages
# After the stages of a step come its end, and three more that only the interpolation needs.
_NODES = np.r_[DOP853.C, 1.0, DOP853.C_EXTRA]
_TABLEAU = np.zeros((len(_NODES), len(_NODES)))
_TABLEAU[:_STAGES, :_STAGES], _TABLEAU[_STAGES, :_STAGES] = DOP853.A, DOP853.B
_TABLEAU[_STAGES + 1 :] = DOP853.A_EXTRA
_ERROR_WEIGHTS = np.array([DOP853.E5, DOP853.E3])[:, :_STAGES]


class RungeKutta:
    """Integrates arrays of one shape.

    Args:
        shape: The shape of the states.
        allowed: The rms error of their entries that one step may make.
    """

    def __init__(self, shape: tuple[int, ...], allowed: float) -> None:
        self._control = StepControl(allowed)
        # The state at the start of a step, and then the slopes. The tableau is real, so their
        # combinations are taken on a real view, at half the work.
        self._stack = np.empty((1 + len(_NODES), *shape), complex)
        self._real = self._stack.reshape(len(self._stack), -1).view(float)

    def advance(
        self, slopes: Slopes, state: np.ndarray, start: float, end: float, wanted: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the state at `end`, and at the `wanted` times, which rise from `start` to it."""
        found: list[np.ndarray] = []

        def attempt(time: float, length: float, arrival: float) -> float:
            nonlocal state
            passed = wanted[len(found) :][wanted[len(found) :] <= arrival]
            slope = slopes(time + length * _NODES[: None if len(passed) else _STAGES])
            if slope is None:
                found.extend([state] * len(passed))
                return 0.0
            self._stack[0] = state
            self._fill(slope, length, range(_STAGES))
            error = self._error(length)
            if error <= 1:
                state = self._stage(_STAGES, length)
                if len(passed):
                    self._fill(slope, length, range(_STAGES, len(_NODES)))
                    found.extend(self._interpolated((passed - time) / length, length))
            return error

        self._control.cross(start, end, attempt)
        return state, found

    def _combined(self, weights: np.ndarray) -> np.ndarray:
        sums = (weights @ self._real[: weights.shape[-1]]).view(complex)
        return sums.reshape(*weights.shape[:-1], *self._stack.shape[1:])

    def _stage(self, node: int, length: float) -> np.ndarray:
        weights = np.ones(node + 1)
        weights[1:] = length * _TABLEAU[node, :node]
        return self._combined(weights)

    def _fill(self, slope: AtNodes, length: float, nodes: range) -> None:
        for node in nodes:
            self._stack[1 + node] = slope(node, self._stage(node, length))

    def _error(self, length: float) -> float:
        differences = _ERROR_WEIGHTS @ self._real[1 : 1 + _STAGES]
        fifth, third = (each @ each / self._stack[0].size for each in differences)
        return self._control.error(length, fifth, third)

    def _interpolated(self, shares: np.ndarray, length: float) -> np.ndarray:
        """Return the states within the last step, from the method's polynomial of order seven."""
        first, last = np.eye(len(_NODES))[[0, _STAGES]]
        whole = _TABLEAU[_STAGES]
        terms = [whole, first - whole, 2 * whole - first - last, *DOP853.D]
        weights = np.zeros((len(shares), len(_NODES)))
        for order, term in reversed(list(enumerate(terms))):
            weights = (weights + term) * (1 - shares if order % 2 else shares)[:, None]
        return self._combined(np.c_[np.ones(len(shares)), length * weights])
