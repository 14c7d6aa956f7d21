"""Why a simulation to all orders differs from the budget."""

import numpy as np

from ...problem.noise import HigherOrder, Static
from ...problem.problem import Problem
from .scoring import Quiet, simulated_changes
from .simulate import Drive
from .verification import AGREEMENT, RESOLUTION, Verification


def likely_cause(
    check: Verification, fine: Problem, amplitudes: np.ndarray, quiet: Quiet
) -> str | None:
    """Return the largest of the reasons for a gap, or `None` if there is no gap to speak of.

    The gap has three parts, which the check tells apart: that of the noiseless run on the finer
    model, that of the mixture of initial states, and that of the noises' higher orders.
    """
    replay, total = check.replay, check.budget.total
    model_gap = abs(replay.finer - replay.noiseless)
    if check.agrees and model_gap <= AGREEMENT * total + RESOLUTION:
        return None
    mixed = float(quiet.errors @ quiet.weights)
    mixture_gap = abs(mixed - replay.finer)
    noise_gap = (check.infidelity - mixed) - (total - replay.noiseless)

    if check.agrees or model_gap >= max(mixture_gap, abs(noise_gap)):
        if replay.dimension < replay.finer_dimension:
            fault = "the model has too few levels for this pulse, so add some or raise the penalty"
        elif fine.line is not None:
            fault = "the line's steps are too coarse for this pulse, so raise its oversample"
        else:
            fault = "the engine's steps are too coarse for this pulse"
        return (
            f"{fault} (the noiseless error is {replay.noiseless:.3e} on the model, but "
            f"{replay.finer:.3e} when replayed at dimension {replay.finer_dimension})"
        )
    if mixture_gap >= abs(noise_gap):
        return "the budget starts from the subspace alone, and leaves out the system's mixture"
    if noise_gap < 0:
        strongest = max(list(check.budget)[1:], key=check.budget.__getitem__)
        return (
            f"the budget is of leading order, and overstates the noise {strongest!r}, whose error "
            "saturates or cancels against others"
        )
    return _higher_orders(check, fine, amplitudes, quiet, noise_gap)


def _higher_orders(
    check: Verification, fine: Problem, amplitudes: np.ndarray, quiet: Quiet, gap: float
) -> str:
    """Simulate each static noise alone, to find the one that its lines fall short of."""
    statics = [noise for noise in fine.noise if isinstance(noise, Static)]
    others = [n.name for n in fine.noise if not isinstance(n, Static | HigherOrder)]
    if statics:
        both_signs = np.kron(np.eye(len(statics)), [1.0, -1.0])
        drives = [
            Drive(noise.couplings[0], noise.rms * signs[None, None])
            for noise, signs in zip(statics, both_signs, strict=True)
        ]
        members = np.zeros(2 * len(statics), int)
        tolerance = 1e-2 * np.sqrt(gap)
        changes = simulated_changes(fine, amplitudes, quiet, members, drives, tolerance)[0]
        budgeted = [_lines_of(noise.name, fine, check) for noise in statics]
        shortfalls = changes.reshape(-1, 2).mean(1) - budgeted
        if shortfalls.sum() > gap / 2:
            name = statics[shortfalls.argmax()].name
            return (
                f"the noise {name!r} is too strong for the orders that the budget holds, so add "
                f"HigherOrder({name!r}, {name!r}) and further ones to the problem's noise"
            )
    names = [*(noise.name for noise in statics), *others]
    if len(names) == 1:
        return f"the noise {names[0]!r} is too strong for a budget of leading order"
    advice = "; HigherOrder adds the mixed orders of static noises" if len(statics) > 1 else ""
    return f"the budget leaves out the higher and the mixed orders of the noises {names}{advice}"


def _lines_of(name: str, problem: Problem, check: Verification) -> float:
    """Return the sum of the budget's lines that hold this static noise alone."""
    orders = (n for n in problem.noise if isinstance(n, HigherOrder) and set(n.noises) == {name})
    return check.budget[name] + sum(check.budget[order.name] for order in orders)
