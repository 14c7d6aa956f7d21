"""The finer model on which a pulse is checked."""

import equinox as eqx

from .finer_changes import fits
from .line import Line
from .noise import AbstractNoise, ControlGain, Coupling
from .problem import Problem
from .system import Control, System


def refined(problem: Problem) -> Problem:
    """Return the problem on more levels, if its truncation has them, and with a finer line.

    Only what depends on the levels comes from the finer problem. Strengths, spectra, bounds and
    timing stay the problem's own, so that the two cannot drift apart.
    """
    line = problem.line
    line = line and Line(line.response, 2 * line.oversample, line.settle)
    finer = problem.truncation and problem.truncation.finer
    if not finer:
        return problem.replace(line=line)

    target = problem.target
    if not fits(target, finer.system):  # It was given on the whole of the smaller space.
        target = finer.target
        if type(target) is not type(problem.target):
            raise ValueError(
                f"the target does not fit the truncation's finer problem, whose own target is a "
                f"{type(target).__name__}: give it the same target on its levels"
            )
    twins = {noise.name: noise for noise in finer.noise}
    return problem.replace(
        system=_finer_system(problem.system, finer.system),
        target=target,
        noise=[_with_operators(noise, twins.get(noise.name)) for noise in problem.noise],
        line=line,
        truncation=finer.truncation,
    )


def _finer_system(system: System, finer: System) -> System:
    if system.mixture and not finer.mixture:
        raise ValueError(
            "the system has a mixture, but the truncation's finer problem, on which pulses are "
            "checked, has none: give it the mixture too"
        )
    pairs = list(zip(system.controls, finer.controls, strict=True))
    if all(control.bounds == twin.bounds for control, twin in pairs):
        return finer
    controls = [Control(c.name, twin.operator, c.bounds, twin.carrier) for c, twin in pairs]
    return eqx.tree_at(lambda each: each.controls, finer, tuple(controls))


def _with_operators(noise: AbstractNoise, twin: AbstractNoise | None) -> AbstractNoise:
    """Give a noise its twin's operators. A gain has none, and stays as it is."""

    def is_gain(coupling: Coupling) -> bool:
        return isinstance(coupling.operator, ControlGain)

    if all(map(is_gain, noise.couplings)):
        return noise
    if twin is None or list(map(is_gain, twin.couplings)) != list(map(is_gain, noise.couplings)):
        raise ValueError(f"the truncation's finer problem lacks the noise {noise.name!r}")
    pairs = zip(noise.couplings, twin.couplings, strict=True)
    return eqx.tree_at(
        lambda each: each.couplings,
        noise,
        tuple(own if is_gain(own) else finer for own, finer in pairs),
        is_leaf=lambda node: isinstance(node, Coupling),
    )
