"""A pulse's Hamiltonian for QuTiP."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...analysis.budget import known_amplitudes
from ...analysis.montecarlo.simulate import felt_amplitudes
from ...problem.problem import Problem
from ...problem.pulse import Pulse


def _cosine(frequency: float, phase: float, t: float) -> float:
    return np.cos(frequency * t + phase)


def to_qutip(problem: Problem, pulse: Pulse | Any, dims: Sequence[int] | None = None) -> Any:
    """Return the noiseless Hamiltonian as a `qutip.QobjEvo`, with the line's response and carriers.

    The amplitudes are held over each step, not interpolated. The gate ends at
    `problem.steps * problem.step`. Give the solver the option `max_step=problem.step`, or it may
    step over a part of the pulse. `dims` are the sizes of the tensor factors.

    Example:
        >>> problem = roc.models.qubit(slices=25)
        >>> pulse = roc.models.bb1(np.pi, rabi=2 * np.pi * 0.01, slices=25)
        >>> hamiltonian = roc.to_qutip(problem, pulse)
        >>> round(float(hamiltonian(5.0).norm() / (2 * np.pi)), 4)  # The Rabi frequency in GHz.
        0.01
    """
    try:
        import qutip
    except ImportError:
        raise ImportError("to_qutip needs QuTiP: install roc-jax with the extra 'qutip'") from None
    felt, system = felt_amplitudes(problem, known_amplitudes(problem, pulse)), problem.system
    sizes = [system.dimension] if dims is None else list(dims)
    if np.prod(sizes) != system.dimension:
        raise ValueError(f"dims must multiply to the dimension {system.dimension}, got {sizes}")
    # Times are rounded, so the pulse ends a little late and holds its last value at its end.
    edges = np.r_[-1, np.arange(problem.steps) - 1e-9, problem.steps + 1e-9] * problem.step
    terms = [qutip.Qobj(system.drift, dims=[sizes, sizes])]
    for control, values in zip(system.controls, felt.T, strict=True):
        coefficient = qutip.coefficient(np.r_[0, values, 0], tlist=edges, order=0)
        if carrier := control.carrier:
            wave = functools.partial(_cosine, carrier.frequency, carrier.phase)
            coefficient = coefficient * qutip.coefficient(wave, function_style="pythonic")
        terms.append([qutip.Qobj(control.operator, dims=[sizes, sizes]), coefficient])
    return qutip.QobjEvo(terms)
