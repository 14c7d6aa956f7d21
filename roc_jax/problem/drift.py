"""Checking a drift. What other packages take as one is refused with the way to pose it here."""

import math
from typing import Any

import numpy as np
from jaxtyping import Complex

from . import checks
from .matrices import Matrix
from .size import stays_sparse

_LIOUVILLIAN = (
    "drift must be Hermitian, but it is a Liouvillian: give its Hamiltonian as the drift, and its "
    "collapse operators as System(..., jumps=[...])"
)
_LOSSY = (
    "drift must be Hermitian, but it has a loss −iΓ/2: give its Hermitian part as the drift, add a "
    "level that takes the loss, and give System(..., jumps=[√Γ |that level⟩⟨lossy level|]), one "
    "for each lossy level. That costs no density matrix."
)
_TIME_DEPENDENT = (
    "drift must be a constant matrix, but it depends on time: give its constant part as the drift, "
    "and each other part as System(..., terms=[Term(operator, lambda u, t: ...)])"
)


def as_drift(drift: Any) -> Matrix:
    if getattr(drift, "issuper", False):
        raise ValueError(_LIOUVILLIAN)
    is_operator = hasattr(
        drift, "full"
    )  # A `Qobj` can be called too, but a `QobjEvo` has no `full`.
    if (callable(drift) and not is_operator) or _is_qutip_list(drift):
        raise TypeError(_TIME_DEPENDENT)
    matrix = checks.as_operator(drift, "drift")
    try:
        return checks.as_hermitian_operator(drift, "drift")
    except ValueError:
        if stays_sparse(matrix.shape[0]):  # The advice below is to use jumps, which it refuses.
            raise
        if _keeps_the_trace(matrix):
            raise ValueError(_LIOUVILLIAN) from None
        rates = np.linalg.eigvalsh(1j * (matrix - matrix.conj().T))
        if rates[0] >= -1e-9 * rates[-1]:
            raise ValueError(_LOSSY) from None
        raise


def _is_qutip_list(drift: Any) -> bool:
    """Recognise QuTiP's [H₀, [H₁, f]]."""
    pairs = (
        (each for each in drift if isinstance(each, list | tuple)) if type(drift) is list else ()
    )
    return any(len(pair) == 2 and hasattr(pair[0], "shape") and pair[0].shape for pair in pairs)


def _keeps_the_trace(matrix: Complex[np.ndarray, "n n"]) -> bool:
    """Tell whether a matrix, acting on a flattened density matrix, leaves its trace alone."""
    side = math.isqrt(len(matrix))
    if side < 2 or side**2 != len(matrix):
        return False
    return bool(abs(np.eye(side).ravel() @ matrix).max() < 1e-9 * abs(matrix).max())
