"""A cheaper model of a problem, on which a search explores (docs/searching.md, "Coarse to fine").

It has fewer slices, fewer members or fewer levels. Its errors do no harm: the best pulses that it
gives are only the starts of a search on the problem itself.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..cost.measuring import fixed_goal, is_measured
from ..engines.few_levels import FewLevels
from ..problem.ensemble import Ensemble
from ..problem.limits import Modulus, ZeroArea, ZeroEnds
from ..problem.matrices import norm_of
from ..problem.noise import AbstractNoise, Forbidden
from ..problem.problem import Problem, Truncation, grid_of
from ..problem.shapes import PhaseOnly, Smooth, Steps

_FEWEST_SLICES = 100
# The largest angles in a coarse slice: of the strongest drive, and of a transition that it drives.
_DRIVE_ANGLE, _TRANSITION_ANGLE = 0.7, 1.5
# The largest phase by which neighbouring members of an ensemble may part over the pulse.
_MEMBERS_ANGLE = 1.3
# Levels are kept up to so many of the Hamiltonian's couplings away from the gate's own.
_COUPLINGS_KEPT = 3
# The weight of the outermost levels' population, which keeps a pulse from using the cut.
_EDGE_PENALTY = 0.05
_EDGE = "the edge of the coarse model"


class Coarse(NamedTuple):
    problem: Problem
    engine: FewLevels | None


def coarsened(problem: Problem, may_cut_levels: bool) -> Coarse | None:
    """Return the coarse model, unless it would be the problem itself."""
    near = _near_levels(problem)
    slices = _fewer_slices(problem, near)
    noise = [_thinned(each, problem.duration) for each in problem.noise]
    engine = None
    if may_cut_levels and near is not None and 2 * len(near.kept) <= problem.system.dimension:
        engine = FewLevels(tuple(near.kept.tolist()))
        noise.append(Forbidden(_EDGE, near.edge, _EDGE_PENALTY))
    is_same = all(new is old for new, old in zip(noise, problem.noise, strict=False))
    if is_same and engine is None and slices == problem.slices:
        return None
    # A coarse pulse is neither checked nor played.
    truncation = problem.truncation and Truncation(
        problem.truncation.top, penalty=problem.truncation.penalty
    )
    changes = {"noise": noise, "slices": slices, "truncation": truncation, "instrument": None}
    return Coarse(problem.replace(**changes), engine)


def on_slices(amplitudes: np.ndarray, slices: int) -> np.ndarray:
    """Return a pulse's mean over each of another number of slices, which keeps its area."""
    areas = np.cumsum(np.r_[0 * amplitudes[:1], amplitudes], axis=0) / len(amplitudes)
    old, new = np.linspace(0, 1, len(areas)), np.linspace(0, 1, slices + 1)
    return slices * np.diff([np.interp(new, old, column) for column in areas.T]).T


class _Levels(NamedTuple):
    """The levels near the gate's own, the outermost of those, and the gate's own."""

    kept: np.ndarray
    edge: np.ndarray
    own: np.ndarray


def _near_levels(problem: Problem) -> _Levels | None:
    system = problem.system
    if is_measured(problem) or problem.count_mixture:
        return None
    inputs = np.asarray(problem.target.inputs(system.subspace))
    populations = np.sum(abs(np.c_[inputs, fixed_goal(problem)]) ** 2, axis=1)
    operators = [each.operator for each in system.controls]
    operators += [each.operator for each in system.terms]
    matrices = [each for each in (system.drift, *operators) if each is not None]
    links: Any = sum(abs(scipy.sparse.csr_array(each)) for each in matrices)
    own = reached = inner = populations > 1e-3
    for _ in range(_COUPLINGS_KEPT):
        inner, reached = reached, reached | (links @ reached.astype(float) > 0)
    if populations[~reached].sum() > 1e-9 or np.array_equal(inner, reached):
        reached = inner = np.ones_like(own)
    return _Levels(*map(np.flatnonzero, (reached, reached & ~inner, own)))


def _fewer_slices(problem: Problem, near: _Levels | None) -> int:
    """Return the fewest slices that follow the drive, and the transitions of the gate's levels."""
    system = problem.system
    # The other limits, a line, a carrier and a function of time all know the length of a slice.
    is_free = isinstance(problem.shape, Steps | Smooth | PhaseOnly) and problem.line is None
    is_free &= all(isinstance(each, Modulus | ZeroEnds | ZeroArea) for each in problem.limits)
    is_free &= not system.terms and not any(control.carrier for control in system.controls)
    if near is None or not is_free:
        return problem.slices
    energies, needed = system.drift.diagonal().real, float(_FEWEST_SLICES)
    for control, scale in zip(system.controls, grid_of(problem).scale, strict=True):
        driven = scipy.sparse.csr_array(control.operator)[near.own].tocoo()
        gaps = abs(energies[near.own[driven.row]] - energies[driven.col])
        rates = scale * abs(driven.data).max(initial=0) / _DRIVE_ANGLE
        needed = max(needed, problem.duration * max(rates, gaps.max(initial=0) / _TRANSITION_ANGLE))
    return -(-problem.slices // max(1, int(problem.slices / needed)))


def _thinned(noise: AbstractNoise, duration: float) -> Any:
    """Return an ensemble of offsets with fewer members, if no pulse can tell them apart."""
    if not isinstance(noise, Ensemble) or (matrix := noise.couplings[0].matrix) is None:
        return noise
    order = np.argsort(noise.values)
    values, weights = noise.values[order], noise.weights[order]
    phase = 2 * norm_of(matrix) * duration * np.ptp(values)
    count = max(7, 1 + int(np.ceil(phase / _MEMBERS_ANGLE)))
    if 2 * count > len(values) or not phase:
        return noise
    # Each member gives its weight to the two new ones beside it, which keeps the mean.
    kept = np.linspace(values[0], values[-1], count)
    shares = (1 - abs(values - kept[:, None]) / (kept[1] - kept[0])).clip(0)
    coupling = noise.couplings[0]
    return Ensemble(noise.name, coupling.operator, kept, shares @ weights, coupling.carrier)
