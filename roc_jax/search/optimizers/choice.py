"""The optimiser of a search that names none. It follows from counts, and never from the clock."""

from ...cost.lowering import Lowered
from ...cost.residuals import count_residuals, why_no_squares
from ...cost.terms import CostTerms
from .lbfgs import LBFGS
from .levenberg_marquardt import LevenbergMarquardt
from .whitened import WhitenedLBFGS

# Beyond these, a Jacobian took longer than the gradients that it saved.
_MOST_RESIDUALS, _MOST_PARAMETERS = 320, 2000
# Where the engine carries the whole U(t) anyway, and nothing else, it pays up to four qubits.
_MOST_RESIDUALS_OF_A_UNITARY = 512
_USUAL_MEMORY, _LONG_MEMORY = 30, 100
# An entry of L-BFGS's memory takes about this long for each parameter, and this long anyway.
_MICROSECONDS_PER_NUMBER, _MICROSECONDS_PER_ENTRY = 2e-3, 1.0
# Whitening takes about a tenth of a millisecond, and most of a second to compile.
_MICROSECONDS_TO_WHITEN = 3000


def default_optimizer(
    terms: CostTerms, lowered: Lowered, parameters: int, follows_time: bool, memory: int | None
) -> LBFGS | LevenbergMarquardt:
    """Take least squares where the whole error can be cancelled, and L-BFGS elsewhere.

    Noise that changes in time leaves a floor, and so do fewer parameters than equations. Near such
    a floor the Jacobian's curvature is no better than that which L-BFGS learns. A `memory` that is
    given asks for L-BFGS.
    """
    microseconds = terms.evolutions[0].microseconds
    whitens = follows_time and microseconds > _MICROSECONDS_TO_WHITEN
    lbfgs = WhitenedLBFGS if whitens else LBFGS
    if memory is not None:
        return lbfgs(memory)
    residuals = count_residuals(lowered)
    # Unitarity ties about half of the residuals to the others.
    can_cancel = not lowered.task.integrals and residuals <= 2 * parameters
    dimension, states = lowered.task.inputs.shape
    is_one_unitary = states == dimension and residuals == 2 * dimension**2  # Real and imaginary.
    most_residuals = _MOST_RESIDUALS_OF_A_UNITARY if is_one_unitary else _MOST_RESIDUALS
    is_small = residuals <= most_residuals and parameters <= _MOST_PARAMETERS
    if can_cancel and is_small and not why_no_squares(terms, lowered):
        return LevenbergMarquardt()
    long_time = _LONG_MEMORY * (_MICROSECONDS_PER_ENTRY + parameters * _MICROSECONDS_PER_NUMBER)
    is_negligible = 10 * long_time < microseconds
    return lbfgs(_LONG_MEMORY if is_negligible else _USUAL_MEMORY)
