"""The infidelity as one or two noises are held at given values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from ...problem import checks
from ...problem.couplings import ControlGain
from ...problem.noise import Correlated, Static
from ...problem.problem import Problem
from ...problem.pulse import Pulse
from ...problem.refine import refined
from ...problem.size import MAX_SAMPLES, check_size
from ..budget import known_amplitudes
from .scoring import quiet_run, simulated_changes
from .simulate import Drive


@dataclass(frozen=True, eq=False)
class Sweep:
    """`infidelity` has an axis for each of `shifts`. `gains` names those that are fractions."""

    shifts: dict[str, Float[np.ndarray, " _"]]
    infidelity: Float[np.ndarray, "..."]
    gains: tuple[str, ...]
    time_unit: str | None


def sweep(problem: Problem, pulse: Pulse | Any, shifts: Mapping[str, Any]) -> Sweep:
    """Simulate a pulse on the finer model, to all orders, over a grid of constant shifts.

    `shifts` maps one or two noises to their values, in the units of their rms. All other noises are
    off, and free phases stay as calibrated without noise.

    Args:
        problem: The problem.
        pulse: A `Pulse`, or its amplitudes.
        shifts: A list of values for each of one or two `Static` or `Correlated` noises.

    Example:
        >>> problem = roc.models.qubit(slices=25)
        >>> pulse = roc.models.bb1(np.pi, rabi=2 * np.pi * 0.01, slices=25)
        >>> result = roc.sweep(problem, pulse, {"amplitude": [0.0, 0.1, 0.2]})
        >>> result.infidelity.round(4)  # BB1's error grows as the sixth power.
        array([0.    , 0.    , 0.0006])
    """
    amplitudes, fine = known_amplitudes(problem, pulse), refined(problem)
    checks.as_instance(shifts, Mapping, "shifts", "a dictionary from noises to their values")
    known = {noise.name: noise for noise in fine.noise if isinstance(noise, Static | Correlated)}
    checks.check_known(shifts, known, "shifts", "Static or Correlated noise")
    axes = {name: checks.as_real(each, f"the shifts of {name!r}") for name, each in shifts.items()}
    if len(axes) not in (1, 2) or any(axis.ndim != 1 or not axis.size for axis in axes.values()):
        raise ValueError("shifts must give a list of values for each of one or two noises")
    count = int(np.prod([axis.size for axis in axes.values()]))
    check_size(count, MAX_SAMPLES, "the number of points in the sweep", 100.0 * count)
    grids = np.meshgrid(*axes.values(), indexing="ij")
    drives = [
        Drive(known[name].couplings[0], grid.reshape(1, 1, -1))
        for name, grid in zip(axes, grids, strict=True)
    ]
    quiet = quiet_run(fine, amplitudes, mixture=False)
    tolerance = 1e-12 if fine.system.dimension <= 32 else 1e-5
    changes = simulated_changes(fine, amplitudes, quiet, np.zeros(count, int), drives, tolerance)
    gains = tuple(name for name in axes if isinstance(known[name].operator, ControlGain))
    values = (quiet.errors[0] + changes[0]).clip(0).reshape(grids[0].shape)
    return Sweep(axes, values, gains, problem.time_unit)
