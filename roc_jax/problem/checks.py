"""Conversion and validation of what users pass in. Each error names the argument."""

import hashlib
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Complex, Float

from .matrices import Matrix, canonical
from .size import MAX_DIMENSION, check_dimension, check_sparse_size, stays_sparse


class Fixed:
    """A read-only array or sparse matrix that compares by content, and so can be a static field.

    Operators are static because the engines plan around their values (symmetries, norms, tables),
    also when the problem is an argument of a jitted function.
    """

    __slots__ = ("_digest", "array")

    def __init__(self, array: Any) -> None:
        if scipy.sparse.issparse(array):
            array = canonical(array)
            parts = [array.data, array.indices, array.indptr]
        else:
            array = np.array(array, order="C")
            parts = [array]
        self.array: np.ndarray = array
        content = hashlib.sha256()
        for part in parts:
            part.flags.writeable = False
            content.update((part + 0).tobytes())  # + 0 turns -0.0 into 0.0
        self._digest = (array.shape, array.dtype.str, content.hexdigest())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"array{list(self.array.shape)}#{self._digest[2][:12]}"


def is_traced(value: Any) -> bool:
    """Tell whether a value is abstract, as it is inside `jit`, `grad` and `vmap`."""
    return isinstance(value, jax.core.Tracer)


def as_array(value: Any, what: str) -> Complex[np.ndarray, "..."]:
    """Convert NumPy, JAX, SciPy sparse or QuTiP data to a finite, dense, complex array."""
    if is_traced(value):
        raise TypeError(
            f"{what} must be a concrete array, but it is traced. Build the problem outside of "
            "jit, grad and vmap: only amplitudes, weights and noise strengths may be traced."
        )
    if scipy.sparse.issparse(value) or hasattr(value, "full"):
        if len(value.shape) > 1:
            check_dimension(min(value.shape), what)
        value = value.full() if hasattr(value, "full") else value.toarray()
    elif len(getattr(value, "shape", ())) == 2 and value.shape[0] == value.shape[1]:
        check_dimension(value.shape[0], what)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{what} must be a rectangular array of numbers") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{what} must be an array of numbers, got {type(value).__name__}")
    if not np.isfinite(array).all():
        raise ValueError(f"{what} must be finite, but it holds NaN or infinity")
    return array.astype(complex)


def as_real(value: Any, what: str) -> Float[np.ndarray, "..."]:
    """Convert to a finite, real array."""
    if np.iscomplexobj(value) or not isinstance(value, np.ndarray):
        array = as_array(value, what)
        if array.imag.any():
            raise ValueError(f"{what} must be real, but it holds complex numbers")
        return array.real.copy()
    return as_array(value.ravel(), what).real.reshape(value.shape).copy()


def as_square(value: Any, what: str) -> Complex[np.ndarray, "d d"]:
    """Convert to a square matrix."""
    matrix = as_array(value, what)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{what} must be a square matrix, got shape {matrix.shape}")
    return matrix


def as_operator(value: Any, what: str) -> Matrix:
    """Convert to a square matrix, which stays sparse if it is too large to be dense."""
    shape: tuple[int, ...] = getattr(value, "shape", ())
    if len(shape) != 2 or not stays_sparse(max(shape)):
        return as_square(value, what)
    if hasattr(value, "full"):  # QuTiP 4 holds a SciPy matrix itself.
        value = value.data_as(copy=False) if hasattr(value, "data_as") else value.data
    if shape[0] != shape[1]:
        raise ValueError(f"{what} must be a square matrix, got shape {shape}")
    if not scipy.sparse.issparse(value):
        advice = f"As a SciPy sparse matrix or a sparse Qobj, it may have up to {MAX_DIMENSION:,}."
        check_dimension(shape[0], f"{what}, which is dense,", advice)
    check_sparse_size(shape[0], value.nnz, what)
    matrix = canonical(value)
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{what} must be finite, but it holds NaN or infinity")
    return matrix


def _tolerance(value: Any) -> float:
    """Allow data that came in single precision its own rounding."""
    return 1e-5 if str(getattr(value, "dtype", "")) in ("float32", "complex64") else 1e-9


def as_hermitian(value: Any, what: str) -> Complex[np.ndarray, "d d"]:
    """Convert to a dense Hermitian matrix."""
    return _hermitian_part(as_square(value, what), _tolerance(value), what)


def as_hermitian_operator(value: Any, what: str) -> Matrix:
    """Convert to a Hermitian matrix, which stays sparse if it is too large to be dense."""
    return _hermitian_part(as_operator(value, what), _tolerance(value), what)


def _hermitian_part(matrix: Matrix, tolerance: float, what: str) -> Matrix:
    """Refuse any other part beyond rounding. The test is relative, so it holds in any unit."""
    defect = abs(matrix - matrix.conj().T).max()
    if defect > tolerance * abs(matrix).max():
        raise ValueError(f"{what} must be Hermitian, but differs from its adjoint by {defect:.3g}")
    return (matrix + matrix.conj().T) / 2


def as_isometry(value: Any, what: str, expected: str) -> Complex[np.ndarray, "d k"]:
    """Convert to a matrix with orthonormal columns, and remove its rounding error."""
    matrix = as_array(value, what)
    if matrix.ndim != 2 or not 0 < matrix.shape[1] <= matrix.shape[0]:
        raise ValueError(f"{what} must {expected}, got shape {matrix.shape}")
    defect = matrix.conj().T @ matrix - np.eye(matrix.shape[1])
    if abs(defect).max() > max(_tolerance(value), 1e-7):
        raise ValueError(
            f"{what} must {expected}, but M†M differs from 1 by {abs(defect).max():.3g}"
        )
    return matrix if abs(defect).max() < 1e-14 else matrix - matrix @ defect / 2


def as_number(value: Any, what: str, *, minimum: float = -np.inf, strict: bool = False) -> float:
    """Convert to a finite float of at least `minimum`, or above it if `strict`."""
    if is_traced(value):
        raise TypeError(f"{what} must be a concrete number, but it is traced")
    if isinstance(value, bool) or np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{what} must be a real number, got {value!r}")
    number = float(value)
    if not np.isfinite(number):
        raise ValueError(f"{what} must be finite, got {number} (NaN and infinity are refused)")
    if number < minimum or (strict and number == minimum):
        relation = "above" if strict else "at least"
        expected = f"{relation} {minimum:g}"
        if minimum == 0:
            expected = "positive" if strict else "zero or positive"
        raise ValueError(f"{what} must be {expected}, got {number:g}")
    return number


def as_positive(value: Any, what: str) -> float:
    """Convert to a finite float above zero."""
    return as_number(value, what, minimum=0, strict=True)


def as_strength(value: Any, what: str) -> Any:
    """Convert to a non-negative scalar leaf, which may be traced and never forces a compilation."""
    return value if is_traced(value) else np.float64(as_number(value, what, minimum=0))


def as_count(value: Any, what: str, minimum: int = 1) -> int:
    """Convert to a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{what} must be a whole number, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{what} must be at least {minimum}, got {value}")
    return int(value)


def as_name(value: Any, what: str) -> str:
    """Check a label: any printable text that is not blank."""
    if not isinstance(value, str):
        raise TypeError(f"{what} must be a string, got {type(value).__name__}")
    if not value.strip() or not value.isprintable():
        raise ValueError(f"{what} must be printable text and not blank, got {value!r}")
    return value


def as_instance(value: Any, kind: Any, what: str, expected: str) -> Any:
    """Check the type of a value."""
    if not isinstance(value, kind):
        raise TypeError(f"{what} must be {expected}, got {type(value).__name__}")
    return value


def as_tuple(values: Any, kind: Any, what: str, expected: str) -> tuple:
    """Convert one object of a kind, or a list of them, to a tuple."""
    if isinstance(values, kind):
        return (values,)
    as_instance(values, Iterable, what, f"a list of {expected}")
    return tuple(as_instance(value, kind, f"each item of {what}", expected) for value in values)


def check_unique(names: Iterable[str], what: str) -> None:
    """Refuse a name that is used twice."""
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise ValueError(f"{what}: the name {name!r} is used twice")
        seen.add(name)


def check_known(names: Iterable[str], known: Iterable[str], what: str, kind: str) -> None:
    """Refuse a name that refers to nothing."""
    known = list(known)
    for name in names:
        if name not in known:
            raise ValueError(f"{what} names the unknown {kind} {name!r}; known are {known}")


def check_shape(matrix: Matrix, dimension: int, what: str) -> None:
    """Refuse an operator of another size than the drift."""
    if matrix.shape != (dimension, dimension):
        raise ValueError(
            f"{what} has shape {matrix.shape}, but the drift has shape {(dimension, dimension)}"
        )
