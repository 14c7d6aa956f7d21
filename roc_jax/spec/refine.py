"""The finer model on which a pulse is checked."""

import equinox as eqx

from .line import Line
from .noise import AbstractNoise, ControlGain, Coupling
from .problem import Problem


def refined(problem: Problem) -> Problem:
    """Return the problem on more levels, if its truncation has them, and with a finer line.

    Only the operators come from the finer problem. Strengths, spectra and timing stay the
    problem's own, so that the two cannot drift apart.
    """
    line = problem.line
    line = line and Line(line.response, 2 * line.oversample, line.settle)
    finer = problem.truncation and problem.truncation.finer
    if not finer:
        return problem.replace(line=line)
    twins = {noise.name: noise for noise in finer.noise}
    noise = [_with_operators(each, twins.get(each.name)) for each in problem.noise]
    try:
        problem.target.inputs(finer.system.subspace)
        target = problem.target
    except ValueError:  # It was given on the whole of the smaller space.
        target = finer.target
    return problem.replace(
        system=finer.system, target=target, noise=noise, line=line, truncation=finer.truncation
    )


def _with_operators(noise: AbstractNoise, twin: AbstractNoise | None) -> AbstractNoise:
    if all(isinstance(coupling.operator, ControlGain) for coupling in noise.couplings):
        return noise
    if twin is None or len(twin.couplings) != len(noise.couplings):
        raise ValueError(f"the truncation's finer problem lacks the noise {noise.name!r}")
    return eqx.tree_at(
        lambda each: each.couplings,
        noise,
        twin.couplings,
        is_leaf=lambda node: isinstance(node, Coupling),
    )
