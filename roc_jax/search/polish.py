"""Taking in what the budget missed (docs/searching.md, "Polishing").

A search minimises a budget of leading order, on a truncated model. Where the independent check
finds more than that, the search goes on with a model that holds the cause.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..analysis.budget import budget
from ..analysis.montecarlo.verify import simulated_check
from ..problem.ensemble import Ensemble, Sampled
from ..problem.noise import Forbidden, HigherOrder, Static
from ..problem.problem import Problem, Truncation
from ..problem.pulse import Pulse
from ..problem.targets import AbstractGate

# A gap below this share of the budget is not worth a second compilation.
_SMALLEST_GAP = 0.03
_SMALLEST_ERROR = 1e-10
_SAMPLES = 64
# So many signs are taken in all their combinations.
_FULL_FACTORIAL = 5
_STIFFER = 10.0


class Correction(NamedTuple):
    """Whether to take the static noises to all orders, and to weigh the top levels more."""

    samples_noise: bool = False
    guards_levels: bool = False

    def __bool__(self) -> bool:
        return self.samples_noise or self.guards_levels

    def in_words(self) -> str:
        parts = ["the static noises to all orders"] * self.samples_noise
        parts += [f"{_STIFFER:g} times the truncation's penalty"] * self.guards_levels
        return " and ".join(parts)


def possible_correction(problem: Problem) -> Correction:
    truncation = problem.truncation
    return Correction(
        samples_noise=any(isinstance(each, Static) and each.rms > 0 for each in problem.noise),
        guards_levels=bool(truncation and truncation.finer and truncation.penalty > 0),
    )


def needed_correction(problem: Problem, pulse: Pulse, total: float) -> Correction:
    """Compare a pulse's budget, whose sum is `total`, with a simulation of the finer model.

    Noise that changes in time is left out of both, so that the difference has no sampling error.
    """
    possible = possible_correction(problem)
    if not possible:
        return possible
    steady = Static | HigherOrder | Ensemble | Forbidden
    problem = problem.replace(noise=[each for each in problem.noise if isinstance(each, steady)])
    lines = budget(problem, pulse)
    check = simulated_check(problem, pulse.amplitudes, lines, _SAMPLES, 0, None, explain=False)
    of_levels = check.replay.finer - check.replay.noiseless
    of_orders = check.infidelity - lines.total - of_levels
    allowed = _SMALLEST_GAP * total + _SMALLEST_ERROR
    return Correction(
        samples_noise=possible.samples_noise and bool(of_orders > allowed + 2 * check.stderr),
        guards_levels=possible.guards_levels and bool(of_levels > allowed),
    )


def corrected(problem: Problem, correction: Correction) -> Problem:
    """Return the problem to polish on. It keeps its levels, so the check stays on a finer model."""
    noise, truncation = list(problem.noise), problem.truncation
    if correction.samples_noise:
        statics = [each for each in noise if isinstance(each, Static)]
        signs = sign_patterns(len(statics))
        weights = np.ones(len(signs))
        if isinstance(problem.target, AbstractGate) and problem.target.phase_masks.size:
            # Free phases are calibrated without noise, which takes a member of its own.
            signs, weights = np.r_[signs, 0 * signs[:1]], np.r_[weights, 0]
        noise = [each for each in noise if not isinstance(each, Static | HigherOrder)]
        for static, column in zip(statics, signs.T, strict=True):
            noise.append(Sampled.of(static, float(static.rms) * column, weights))
    if truncation:
        penalty = truncation.penalty * (_STIFFER if correction.guards_levels else 1)
        truncation = Truncation(truncation.top, penalty=penalty)
    return problem.replace(noise=noise, truncation=truncation, proposal=None)


def sign_patterns(noises: int) -> Float[np.ndarray, "members noises"]:
    """Return signs whose mean stands for that over all combinations: a fractional factorial design.

    Each further sign is a product of an odd number of the first ones, and the longest products come
    first. All odd moments then vanish, and any two signs are independent.
    """
    factors = max(min(noises, _FULL_FACTORIAL), 1 + int(np.ceil(np.log2(noises))))
    corners = np.array(list(itertools.product([1.0, -1.0], repeat=factors)))
    lengths = [1, *reversed(range(3, factors + 1, 2))]
    products = (each for n in lengths for each in itertools.combinations(range(factors), n))
    return np.transpose([corners[:, each].prod(1) for each in itertools.islice(products, noises)])
