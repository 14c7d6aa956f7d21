"""`jax.grad` against finite differences and GRAPE's first-order gradient: error and time."""

import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np
from common import case, describe_machine, duration, gradient_of, require_close, seconds, table

import roc_jax as roc

_cost = jax.jit(roc.cost)


def differences(problem: roc.Problem, u: np.ndarray, step: float, central: bool) -> Callable:
    cost, size = functools.partial(_cost, jax.device_put(problem)), step * abs(u).max()
    moves = size * np.eye(u.size).reshape(-1, *u.shape)

    def gradient(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, ahead = float(cost(u)), np.array([cost(u + move) for move in moves])
        behind = np.array([cost(u - move) for move in moves]) if central else value
        return value, ((ahead - behind) / (size * (1 + central))).reshape(u.shape)

    return gradient


def grape(problem: roc.Problem, exact: bool) -> Callable:
    """Return the noiseless gradient by ∂Uₘ/∂u ≈ −iΔt H Uₘ, or by the exact divided differences."""
    system, step = problem.system, problem.step
    operators = np.array([control.operator for control in system.controls])
    goal, k = system.subspace @ problem.target.matrix, system.subspace.shape[1]

    def gradient(u: np.ndarray) -> tuple[float, np.ndarray]:
        energies, bases = np.linalg.eigh(system.drift + np.tensordot(u, operators, 1))
        phases = np.exp(-1j * step * energies)
        steps = bases * phases[:, None] @ bases.conj().mT
        states, costates = [system.subspace], [goal]
        for forward, backward in zip(steps, steps[:0:-1].conj().mT, strict=False):
            states.append(forward @ states[-1])
            costates.append(backward @ costates[-1])
        overlap = np.vdot(goal, steps[-1] @ states[-1]) / k
        before, after = bases.conj().mT @ states, bases.conj().mT @ costates[::-1]
        gaps = step * (energies[:, :, None] - energies[:, None])
        shape = np.exp(-0.5j * gaps) * np.sinc(gaps / (2 * np.pi)) if exact else 1
        inner = bases.conj() @ (shape * (after.conj() @ (phases[..., None] * before).mT)) @ bases.mT
        slopes = -1j * step * np.einsum("cij,mij->mc", operators, inner) / k
        return 1 - abs(overlap) ** 2, -2 * (overlap.conj() * slopes).real

    return gradient


def rows(name: str) -> Iterator[list[str]]:
    problem, u = case(name)
    u = 0.97 * u  # Away from the optimum, where the gradient vanishes.
    quiet = problem.replace(noise=[], target=roc.Gate(problem.target.matrix))
    # Richardson's extrapolation of two central differences is the standard with noise.
    (value, fine), (_, coarse) = (differences(problem, u, h, True)(u) for h in (1e-3, 2e-3))
    contests = {
        "three noises": (
            (value, (4 * fine - coarse) / 3),
            {
                "`jax.grad`": gradient_of(problem),
                "forward differences": differences(problem, u, 1e-8, False),
                "central differences": differences(problem, u, 1e-5, True),
            },
        ),
        "no noise": (
            grape(quiet, exact=True)(u),
            {"`jax.grad`": gradient_of(quiet), "first-order GRAPE, NumPy": grape(quiet, False)},
        ),
    }
    for cost, ((value, exact), methods) in contests.items():
        for method, function in methods.items():
            found = function(u)
            require_close(method, value, found[0], 1e-3)
            error = np.linalg.norm(found[1] - exact) / np.linalg.norm(exact)
            yield [name, cost, method, f"{error:.0e}", duration(seconds(function, u))]


if __name__ == "__main__":
    describe_machine()
    header = ["problem", "cost", "method", "relative error", "time"]
    table(header, (row for name in ("qubit", "cz") for row in rows(name)))
