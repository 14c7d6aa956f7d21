"""Amplitude and phase in place of I and Q, for the files that are read and written.

A drive of amplitude A and phase φ is A (cos φ σx + sin φ σy)/2, whatever the order and the signs of
the pair's operators.
"""

from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Complex, Float

from ..problem import checks
from ..problem.amplitude_units import is_frequency
from ..problem.limits import Modulus
from ..problem.problem import Problem
from ..problem.rounding import full_scales
from ..problem.size import require_dense
from .channels import channels_of

Envelope = Complex[np.ndarray, " samples"]

# A lone control plays a phase that is this close to its axis, in radians.
_ON_AXIS = 1e-4


class Drive(NamedTuple):
    """One or two controls, whose complex envelope is Σ weight · amplitude."""

    columns: tuple[int, ...]
    weights: tuple[complex, ...]

    def envelope(self, amplitudes: Float[np.ndarray, "samples controls"]) -> Envelope:
        return amplitudes[:, self.columns] @ np.array(self.weights, complex)

    def amplitudes(self, envelope: Envelope) -> Float[np.ndarray, "samples columns"]:
        if len(self.columns) == 2:
            axes = np.array([np.real(self.weights), np.imag(self.weights)])
            return np.linalg.solve(axes, np.array([envelope.real, envelope.imag])).T + 0.0
        if (abs(envelope.imag) > _ON_AXIS * abs(envelope)).any():
            raise ValueError(
                "its phases are not all 0° or 180°, which takes an I/Q pair, but the problem has "
                "one control"
            )
        return envelope.real[:, None]


def phasors(degrees: Float[np.ndarray, " samples"]) -> Envelope:
    """Return exp(iφ), which is exact on the axes."""
    return scipy.special.cosdg(degrees) + 1j * scipy.special.sindg(degrees)


def polar_drives(problem: Problem) -> list[Drive]:
    """Return the I/Q pairs, or a problem's only control, whose sign is then its phase."""
    controls = problem.system.controls
    if len(controls) == 1:
        return [Drive((0,), (1.0,))] if is_frequency(controls[0]) else []
    require_dense(problem.system.dimension, "finding the I/Q pairs", "Use I and Q themselves.")
    channels = channels_of(problem, dict.fromkeys(problem.system.names))  # In rotating frames.
    pairs = [each for each in channels if len(each.columns) == 2]
    return [Drive(x.columns, x.weights) for x in pairs if is_frequency(controls[x.columns[0]])]


def only_drive(problem: Problem) -> Drive:
    drives = polar_drives(problem)
    if len(drives) != 1 or len(drives[0].columns) != len(problem.system.controls):
        raise ValueError(
            f"a shape holds one drive, but the controls {list(problem.system.names)} are not one "
            "I/Q pair, nor one control with an operator"
        )
    return drives[0]


def full_scale_of(problem: Problem, columns: tuple[int, ...], given: float | None) -> float:
    """Return the amplitude of 100 %: as given, or the instrument's, a `Modulus` or a bound."""
    if given is not None:
        return checks.as_positive(given, "full_scale")
    names = {problem.system.names[column] for column in columns}
    discs = [each for each in problem.limits if isinstance(each, Modulus)]
    maxima = [each.maximum for each in discs if names <= {each.i, each.q}]
    if maxima and not (problem.instrument and problem.instrument.full_scale):
        return float(min(maxima))
    return float(full_scales(problem)[list(columns)].max())
