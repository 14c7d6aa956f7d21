"""The rest of H in the `DiagonalFrame`, as real sparse matrices whose rows are equally long.

    −i (H − E) = Σₜ wₜ(time, shot) Gₜ

The weights wₜ are real, and the Gₜ act on real numbers: row 2n holds the real part of level n, and
row 2n + 1 its imaginary part. An element of H that is real or imaginary, as most are, then takes
two multiplications in place of four.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Complex, Float, Int

from .equation import Equation

_TIMES_I = np.array([[0.0, -1.0], [1.0, 0.0]])


class Rows(NamedTuple):
    """A matrix G with (G x)[r] = Σₛ entries[s, r] · x[sources[s, r]]. Short rows end in zeros."""

    entries: Float[np.ndarray, "slots rows"]
    sources: Int[np.ndarray, "slots rows"]


class _Term(NamedTuple):
    """The diagonal of a part or its rest, with the real or imaginary half of its coefficient."""

    part: int
    is_diagonal: bool
    is_imaginary: bool


class RealGenerator:
    """The matrices Gₜ of an equation, and the way from its coefficients to their weights."""

    def __init__(self, equation: Equation) -> None:
        self.matrices: list[scipy.sparse.csr_array] = []
        self._terms: list[_Term] = []
        for index, part in enumerate(equation.parts):
            diagonal = scipy.sparse.diags_array(part.matrix.diagonal())
            pieces = {False: part.matrix - diagonal, True: diagonal}
            if part.is_constant and not part.dissipative:  # The frame takes all of its diagonal.
                del pieces[True]
            for is_diagonal, piece in pieces.items():
                for is_imaginary in (False, True) if part.dissipative else (False,):
                    matrix = _on_real_numbers(piece if is_imaginary else -1j * piece)
                    if matrix.nnz:
                        self.matrices.append(matrix)
                        self._terms.append(_Term(index, is_diagonal, is_imaginary))

    @property
    def slots(self) -> int:
        """The multiplications for each row, with the zeros that fill the short ones."""
        return sum(int(np.diff(matrix.indptr).max()) for matrix in self.matrices)

    def weights(
        self,
        coefficients: Complex[np.ndarray, "nodes parts shots"],
        means: Float[np.ndarray, " parts"],
    ) -> Float[np.ndarray, "nodes terms shots"]:
        """Return the wₜ in the frame that has taken out the diagonals with these coefficients."""
        weights = []
        for term in self._terms:
            rest = coefficients[:, term.part] - (means[term.part] if term.is_diagonal else 0)
            weights.append(rest.imag if term.is_imaginary else rest.real)
        return np.stack(weights, axis=1)


def _on_real_numbers(matrix: scipy.sparse.sparray) -> scipy.sparse.csr_array:
    from_real = scipy.sparse.kron(matrix.real, np.eye(2))
    from_imaginary = scipy.sparse.kron(matrix.imag, _TIMES_I)
    real = scipy.sparse.csr_array(from_real + from_imaginary)
    real.eliminate_zeros()
    return real


def rows_of(matrix: scipy.sparse.csr_array) -> Rows:
    lengths = np.diff(matrix.indptr)
    row_of_entry = np.repeat(np.arange(len(lengths)), lengths)
    slot_of_entry = np.arange(matrix.nnz) - matrix.indptr[row_of_entry]
    entries = np.zeros((lengths.max(), len(lengths)))
    sources = np.zeros(entries.shape, np.uint32)  # JAX tests a signed index for counting backwards.
    entries[slot_of_entry, row_of_entry] = matrix.data
    sources[slot_of_entry, row_of_entry] = matrix.indices
    return Rows(entries, sources)
