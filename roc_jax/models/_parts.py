"""Operators and parameter checks that the models share."""

import functools
import numbers
from typing import Any

import numpy as np

import roc_jax as roc

TAU = 2 * np.pi
X = np.array([[0, 1], [1, 0]], complex)
Y = np.array([[0, -1j], [1j, 0]])
Z = np.diag([1, -1]).astype(complex)
_MAX_DIMENSION = 4096


def lowering(levels: int) -> np.ndarray:
    return np.eye(levels, k=1) * np.sqrt(np.arange(levels))


def placed(operator: np.ndarray, site: int, sizes: list[int]) -> np.ndarray:
    """Return an operator on one factor of a tensor product."""
    factors = (operator if index == site else np.eye(size) for index, size in enumerate(sizes))
    return functools.reduce(np.kron, factors)


def check(parameters: dict[str, Any], positive: str = "", strengths: str = "") -> None:
    """Refuse a parameter that is not finite or has the wrong sign, by the model's name for it."""
    for name, value in parameters.items():
        if value is None or isinstance(value, bool):
            continue
        try:
            values = np.asarray(value)
        except ValueError:
            raise ValueError(f"{name} must have rows of one length, got {value!r}") from None
        if values.dtype.kind not in "iuf":
            raise TypeError(f"{name} must hold real numbers, got {value!r}")
        if not np.isfinite(values).all():
            raise ValueError(f"{name} must be finite, got {value!r}")
        if name in positive.split() and (values <= 0).any():
            raise ValueError(f"{name} must be positive, got {value!r}")
        if name in strengths.split() and (values < 0).any():
            raise ValueError(f"{name} must be zero or positive, got {value!r}")


def check_levels(levels: list[Any], least: int, dimension: Any, name: str = "levels") -> None:
    """Refuse too few levels, or so many that building the operators would exhaust the memory."""
    if not all(isinstance(each, numbers.Integral) and int(each) >= least for each in levels):
        raise ValueError(f"{name} must be whole numbers of {least} or more, got {levels}")
    if dimension > _MAX_DIMENSION:
        raise ValueError(
            f"{name} give a dimension of {dimension:,.0f} for the finer model, past the limit of "
            f"{_MAX_DIMENSION:,}; it would need about {320e-9 * dimension**2:.3g} GB of memory"
        )


def rotation(angle_deg: float) -> np.ndarray:
    """Return a rotation about x."""
    half = np.radians(angle_deg) / 2
    return np.cos(half) * np.eye(2) - 1j * np.sin(half) * X


def decoherence(lower: np.ndarray, t1_us: float | None, t2_us: float | None) -> list[roc.Lindblad]:
    """Return the lines of T₁ and T₂ for a ladder, with rates per ns."""
    decay = 0.0 if t1_us is None else 1e-3 / t1_us
    lines = [roc.Lindblad("T1", lower, decay)] if decay else []
    if t2_us is None:
        return lines
    if 1e-3 / t2_us < decay / 2 * (1 - 1e-12):
        raise ValueError(f"t2_us can be at most twice t1_us, got {t2_us:g} and {t1_us:g}")
    return [*lines, roc.Lindblad("T2", lower.T @ lower, max(0.0, 2e-3 / t2_us - decay))]
