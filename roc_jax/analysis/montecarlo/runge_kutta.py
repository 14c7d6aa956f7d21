"""Dormand and Prince's adaptive Runge–Kutta method of order eight, with SciPy's tableau.

SciPy's own solver asks for one slope at a time. Here the equation is told all the nodes of a step
in advance, so that its coefficients, and the user's functions, take one call for all of them.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.integrate import DOP853

from .frames import AtNodes

# Gives the slope at some times, or `None` if it is zero at all of them.
Slopes = Callable[[Float[np.ndarray, " nodes"]], AtNodes | None]

_STAGES = DOP853.n_stages
# After the stages of a step come its end, and three more that only the interpolation needs.
_NODES = np.r_[DOP853.C, 1.0, DOP853.C_EXTRA]
_TABLEAU = np.zeros((len(_NODES), len(_NODES)))
_TABLEAU[:_STAGES, :_STAGES], _TABLEAU[_STAGES, :_STAGES] = DOP853.A, DOP853.B
_TABLEAU[_STAGES + 1 :] = DOP853.A_EXTRA
_ERROR_WEIGHTS = np.array([DOP853.E5, DOP853.E3])[:, :_STAGES]
_MOST_ATTEMPTS = 100_000


class RungeKutta:
    """Integrates arrays of one shape. It keeps its step's length from one interval to the next.

    Args:
        shape: The shape of the states.
        allowed: The rms error of their entries that one step may make.
    """

    def __init__(self, shape: tuple[int, ...], allowed: float) -> None:
        self.allowed, self.length = allowed, 1.0
        # The state at the start of a step, and then the slopes. The tableau is real, so their
        # combinations are taken on a real view, at half the work.
        self._stack = np.empty((1 + len(_NODES), *shape), complex)
        self._real = self._stack.reshape(len(self._stack), -1).view(float)

    def advance(
        self, slopes: Slopes, state: np.ndarray, start: float, end: float, wanted: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the state at `end`, and at the `wanted` times, which rise from `start` to it."""
        time, found = start, list[np.ndarray]()
        for _ in range(_MOST_ATTEMPTS):
            pieces = np.ceil((end - time) / self.length - 1e-9).clip(1)
            length = (end - time) / pieces
            arrival = end if pieces == 1 else time + length
            passed = wanted[len(found) :][wanted[len(found) :] <= arrival]
            slope = slopes(time + length * _NODES[: None if len(passed) else _STAGES])
            if slope is None:
                found += [state] * len(passed)
            else:
                self._stack[0] = state
                self._fill(slope, length, range(_STAGES))
                error = self._error(length)
                growth = float(np.clip(0.9 * (error + 1e-30) ** (-1 / 8), 0.2, 5))
                # A step that was cut short by the interval's end says little of longer ones.
                is_short = growth == 5 and length < self.length
                self.length = max(self.length, 5 * length) if is_short else growth * length
                if error > 1:
                    continue
                state = self._stage(_STAGES, length)
                if len(passed):
                    self._fill(slope, length, range(_STAGES, len(_NODES)))
                    found += list(self._interpolated((passed - time) / length, length))
            if pieces == 1:
                return state, found
            time = arrival
        raise ValueError("the simulation does not converge: check the problem's units")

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
        """Return Hairer's estimate from the orders five and three, over the allowed error."""
        differences = _ERROR_WEIGHTS @ self._real[1 : 1 + _STAGES]
        fifth, third = (each @ each / self._stack[0].size for each in differences)
        if not np.isfinite(fifth + third):
            return np.inf
        return length * fifth / np.sqrt(fifth + 0.01 * third + 1e-300) / self.allowed

    def _interpolated(self, shares: np.ndarray, length: float) -> np.ndarray:
        """Return the states within the last step, from the method's polynomial of order seven."""
        first, last = np.eye(len(_NODES))[[0, _STAGES]]
        whole = _TABLEAU[_STAGES]
        terms = [whole, first - whole, 2 * whole - first - last, *DOP853.D]
        weights = np.zeros((len(shares), len(_NODES)))
        for order, term in reversed(list(enumerate(terms))):
            weights = (weights + term) * (1 - shares if order % 2 else shares)[:, None]
        return self._combined(np.c_[np.ones(len(shares)), length * weights])
