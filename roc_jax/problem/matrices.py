"""The two forms of an operator: a NumPy array, and above `MAX_DENSE_DIMENSION` a CSR matrix.

The dimension alone decides the form, so all operators of a system share it.
"""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Complex

from .size import stays_sparse

Matrix: TypeAlias = Complex[np.ndarray, "d d"] | scipy.sparse.csr_array

_LANCZOS_TOLERANCE = 1e-5


def canonical(matrix: Any) -> scipy.sparse.csr_array:
    """Return a copy with sorted entries, none of them zero, so that equal ones have equal bytes."""
    matrix = scipy.sparse.csr_array(matrix, dtype=complex, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix


def diagonal_matrix(entries: np.ndarray) -> Matrix:
    if stays_sparse(len(entries)):
        return canonical(scipy.sparse.diags_array(entries.astype(complex)))
    return np.diag(entries).astype(complex)


def zero_like(matrix: Matrix) -> Matrix:
    if scipy.sparse.issparse(matrix):
        return scipy.sparse.csr_array(matrix.shape, dtype=complex)
    return 0 * matrix


def norm_of(matrix: Matrix) -> float:
    """Return the spectral norm, or for a sparse matrix a bound on it. A zero matrix gives one."""
    if not scipy.sparse.issparse(matrix):
        return float(np.linalg.norm(matrix, 2)) or 1.0
    sizes = abs(matrix)
    return float(np.sqrt(sizes.sum(axis=0).max()) * np.sqrt(sizes.sum(axis=1).max())) or 1.0


def is_positive(matrix: Matrix) -> bool:
    """Tell whether a Hermitian matrix has no negative eigenvalue, beyond rounding."""
    floor = -1e-9 * abs(matrix).max()
    if not scipy.sparse.issparse(matrix):
        return bool(np.linalg.eigvalsh(matrix)[0] >= floor)
    diagonal = matrix.diagonal().real
    if diagonal.min() < floor:
        return False
    if (2 * diagonal - abs(matrix).sum(axis=1)).min() >= floor:  # Gershgorin's discs settle it.
        return True
    # Lanczos's tolerance is relative, and an eigenvalue of zero would never meet it.
    shift = 2 * norm_of(matrix)
    shifted = matrix + shift * scipy.sparse.eye_array(len(diagonal))
    start = np.random.default_rng(0).normal(size=len(diagonal))
    (lowest,) = scipy.sparse.linalg.eigsh(
        shifted, 1, which="SA", v0=start, tol=_LANCZOS_TOLERANCE, return_eigenvectors=False
    )
    return bool(lowest - shift >= floor)
