"""A problem with the user's own code replaced by samples of it, so that it can be stored."""

from typing import Any

import equinox as eqx
import numpy as np

from ...analysis.montecarlo.simulate import simulate
from ...problem.line import Line, StepResponse
from ...problem.problem import Problem, Truncation
from ...problem.refine import refined
from ...problem.spectra import AbstractSpectrum
from ...problem.spectra.measured import SpectrumTable
from ...problem.targets import SampledTarget
from .encoding import is_built_in


def as_data(problem: Problem, amplitudes: np.ndarray) -> Problem:
    """Return a problem of built-in parts that gives these amplitudes the same budget.

    A user's spectrum, response or target is sampled. A user's shape or limit, and any proposal,
    only steer a search: the pulse is their sample, and they are left out.
    """
    changes: dict[str, Any] = {"proposal": None, "truncation": problem.truncation}
    changes["limits"] = list(filter(is_built_in, problem.limits))
    changes["shape"] = problem.shape if is_built_in(problem.shape) else None
    changes["noise"] = [
        noise
        if (spectrum := getattr(noise, "spectrum", None)) is None or is_built_in(spectrum)
        else eqx.tree_at(lambda each: each.spectrum, noise, _spectrum(spectrum, problem))
        for noise in problem.noise
    ]
    if line := problem.line:
        if isinstance(line.response, dict):
            response: Any = {name: _response(each, problem) for name, each in line.response.items()}
        else:
            response = _response(line.response, problem)
        changes["line"] = Line(response, line.oversample, line.settle)
    if not is_built_in(problem.target):
        inputs = problem.target.inputs(problem.system.subspace)
        final = simulate(problem, amplitudes, inputs[..., None])[..., 0]
        goal = np.asarray(problem.target.goal(problem.system.subspace, final))
        changes["target"] = SampledTarget(inputs, goal)
    if (guard := problem.truncation) and guard.finer:
        finer = guard.finer.replace(
            duration=problem.duration,
            slices=problem.slices,
            line=problem.line,
            limits=(),
            instrument=None,
            target=refined(problem).target,
        )
        changes["truncation"] = Truncation(guard.top, as_data(finer, amplitudes), guard.penalty)
    return problem.replace(**changes)


def _spectrum(spectrum: AbstractSpectrum, problem: Problem) -> SpectrumTable:
    band = (0.0, min(spectrum.cutoff, 1e4 / problem.step))
    lines, variances = spectrum.tones()
    width = 1e-4 / problem.duration

    def density(omega: np.ndarray) -> np.ndarray:
        """Pure tones become triangles, far too narrow for the pulse to resolve."""
        if not len(lines):
            return spectrum.profile(omega)
        triangles = (1 - abs(omega[:, None] - lines.clip(width)) / width).clip(0)
        return spectrum.profile(omega) + triangles @ variances * np.pi / width

    peaks = np.r_[spectrum.knots(), np.add.outer(lines.clip(width), [-width, 0, width]).ravel()]
    scale = np.sqrt(spectrum.power)
    return SpectrumTable.from_function(
        density, band, sided="two", frequency="angular", scale=scale, peaks=peaks
    )


def _response(response: Any, problem: Problem) -> Any:
    if is_built_in(response):
        return response
    # Each cell holds its mean, and a steep edge leads to the next. So a jump keeps its area.
    edges = np.linspace(0, (problem.steps + 1) * problem.step, 16 * (problem.steps + 1) + 1)
    means = np.diff(response.ramp(edges)) / np.diff(edges)
    times = np.c_[edges[:-1], edges[1:] - 1e-7 * edges[1]].ravel()
    return StepResponse(times, np.repeat(means, 2))
