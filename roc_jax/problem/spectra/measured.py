"""Spectra that users bring as a table or a function, in their own convention."""

import warnings
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import numpy as np
from jaxtyping import Float, Inexact

from .. import checks
from ..checks import Fixed
from .base import AbstractSpectrum, octaves

Sided = Literal["one", "two"]
Frequency = Literal["ordinary", "angular"]
Quantity = Literal["frequency", "fraction"]


def _as_densities(values: Any, count: int, what: str) -> Inexact[np.ndarray, "n ..."]:
    """Check one non-negative number, or one positive semi-definite matrix, per frequency."""
    array = checks.as_array(values, what)
    if array.shape == (count,):
        if array.imag.any() or (array.real < 0).any():
            raise ValueError(f"{what} must be real and not negative, got {array.real.min():g}")
        return array.real.copy()
    if array.ndim != 3 or len(array) != count or array.shape[1] != array.shape[2]:
        raise ValueError(
            f"{what} must have shape ({count},), or ({count}, n, n) for cross-spectra, "
            f"got {array.shape}"
        )
    slack = 1e-9 * abs(array).max(axis=(1, 2))
    skew = abs(array - array.conj().swapaxes(1, 2)).max(axis=(1, 2))
    if (skew > slack).any() or (np.linalg.eigvalsh(array)[:, 0] < -slack).any():
        raise ValueError(f"{what} must be a Hermitian, positive semi-definite matrix everywhere")
    return array


class SpectrumTable(AbstractSpectrum):
    """A measured spectrum. It vanishes outside of the table.

    State whether `values` are `sided="one"` or `"two"`, and whether `frequencies` are
    `frequency="ordinary"` or `"angular"`, in the inverse of the problem's time unit. The noise is
    multiplied by `scale`: pass 2π if it was measured as an ordinary frequency (Hz²/Hz). The
    variance is ∫ S df, with df = dω/2π, over f ≥ 0 if one-sided and over all f if two-sided.

    Between two positive values the spectrum follows a power law, and otherwise a straight line.
    Values of shape (frequencies, n, n) are cross-spectra for `Joint`, joined by straight lines.

    `quantity` records what fluctuates, if that is known: a "frequency" (Hz²/Hz) or a "fraction"
    (1/Hz). `read_spectrum` sets it from a file's units.

    Args:
        frequencies: Increasing frequencies, none of them negative.
        values: The density at each.
        sided: "one" or "two".
        frequency: "ordinary" or "angular".
        scale: A factor on the noise, and so its square on the density.
        quantity: "frequency", "fraction" or `None`.

    Example:
        >>> table = roc.SpectrumTable([1, 100], [4.0, 0.04], sided="one", frequency="ordinary")
        >>> table.density([2 * np.pi * 10]).round(6)  # Half of the one-sided 0.4
        array([0.2])
    """

    _frequencies: Fixed = eqx.field(static=True)
    _values: Fixed = eqx.field(static=True)
    sided: str = eqx.field(static=True)
    frequency: str = eqx.field(static=True)
    scale: Any
    quantity: str | None = eqx.field(static=True)

    def __init__(
        self,
        frequencies: Any,
        values: Any,
        *,
        sided: Sided,
        frequency: Frequency,
        scale: float = 1.0,
        quantity: Quantity | None = None,
    ) -> None:
        axis = checks.as_real(frequencies, "frequencies")
        if axis.ndim != 1 or len(axis) < 2 or (np.diff(axis) <= 0).any():
            raise ValueError("frequencies must be a strictly increasing list of two or more")
        if axis[0] < 0:
            raise ValueError(
                f"frequencies must not be negative, got {axis[0]:g}. Classical noise has a "
                "symmetric spectrum: give the half from zero upwards, with sided='two'."
            )
        if sided not in ("one", "two"):
            raise ValueError(f"sided must be 'one' or 'two', got {sided!r}")
        if frequency not in ("ordinary", "angular"):
            raise ValueError(f"frequency must be 'ordinary' or 'angular', got {frequency!r}")
        if quantity not in ("frequency", "fraction", None):
            raise ValueError(f"quantity must be 'frequency', 'fraction' or None, got {quantity!r}")
        self._frequencies = Fixed(axis)
        self._values = Fixed(_as_densities(values, len(axis), "values"))
        self.sided, self.frequency = sided, frequency
        self.scale = checks.as_strength(scale, "scale")
        self.quantity = quantity

    def check_quantity(self, owner: str, is_gain: bool) -> None:
        """Refuse a frequency's spectrum for a gain, and warn of a fraction's on an operator.

        The latter is right if the operator holds the frequency, as ω σz/2 does, and no matrix
        shows whether it does.
        """
        if is_gain and self.quantity == "frequency":
            raise ValueError(
                f"{owner} is a ControlGain, which takes the spectrum of a fraction (1/Hz), but "
                "this one is of a frequency (Hz²/Hz). To convert it, read it with a sensitivity."
            )
        if not is_gain and self.quantity == "fraction":
            warnings.warn(
                f"the spectrum of {owner} is of a fraction (1/Hz), which is right only if the "
                "operator holds the frequency that fluctuates. Read it with that angular "
                "frequency as its sensitivity, or with sensitivity=1 if the operator holds it.",
                stacklevel=2,
            )

    @property
    def frequencies(self) -> Float[np.ndarray, " n"]:
        return self._frequencies.array

    @property
    def values(self) -> Inexact[np.ndarray, "n ..."]:
        return self._values.array

    @property
    def power(self) -> Any:
        return self.scale**2

    @property
    def cutoff(self) -> float:
        return float(self._omega[-1])

    @property
    def _omega(self) -> Float[np.ndarray, " n"]:
        return self.frequencies * (2 * np.pi if self.frequency == "ordinary" else 1.0)

    def profile(self, omega: Float[np.ndarray, " n"]) -> Inexact[np.ndarray, "n ..."]:
        axis = self._omega
        two_sided = self.values * (0.5 if self.sided == "one" else 1.0)
        clipped = omega.clip(axis[0], axis[-1])
        interval = (np.searchsorted(axis, clipped) - 1).clip(0)
        start, end = axis[interval], axis[interval + 1]
        left, right = two_sided[interval], two_sided[interval + 1]

        # Transposing puts frequency last, so that numbers and matrices broadcast alike.
        share = (clipped - start) / (end - start)
        density = (left.T + share * (right - left).T).T
        if two_sided.ndim == 1:
            # Points may lie decades apart, where a straight line would far overstate 1/f noise.
            law = (left > 0) & (right > 0) & (start > 0)
            log_share = np.log(clipped[law] / start[law]) / np.log(end[law] / start[law])
            density[law] = left[law] * (right[law] / left[law]) ** log_share
        in_table = clipped == omega
        return (density.T * in_table).T

    def knots(self) -> Float[np.ndarray, " n"]:
        axis = self._omega
        # A power law is smooth only on the scale of an octave, however sparse the table is.
        return np.union1d(axis, octaves(axis[axis > 0][0], axis[-1], 1)[1:-1])

    @classmethod
    def from_function(
        cls,
        function: Callable[[np.ndarray], Any],
        band: tuple[float, float],
        *,
        sided: Sided,
        frequency: Frequency,
        scale: float = 1.0,
        peaks: Any = (),
    ) -> "SpectrumTable":
        """Sample `function(frequencies)` inside `band = (low, high)`, to a relative 1e-4.

        The function takes a NumPy array and returns one value, or one matrix of cross-spectra,
        for each entry. Name the positions of lines narrower than 0.5 % of their frequency in
        `peaks`, or they may be missed.
        """
        checks.as_instance(function, Callable, "function", "callable")
        if np.shape(band) != (2,):
            raise TypeError(f"band must be a pair (low, high), got {band!r}")
        low = checks.as_number(band[0], "the low end of band", minimum=0)
        high = checks.as_number(band[1], "the high end of band", minimum=low, strict=True)
        axis = np.r_[low, octaves(low or 1e-9 * high, high, 64), checks.as_real(peaks, "peaks")]
        samples = _sample(function, np.unique(axis.clip(low, high)))
        return cls(*samples, sided=sided, frequency=frequency, scale=scale)


def _sample(
    function: Callable[[np.ndarray], Any], axis: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, " m"], Inexact[np.ndarray, "m ..."]]:
    """Bisect the intervals of an axis until a table on it follows the function."""

    def evaluate(at: np.ndarray) -> np.ndarray:
        values = np.asarray(function(at))
        values = np.full(at.shape, values) if values.ndim == 0 else values
        return _as_densities(values, len(at), "the values of function")

    for _ in range(30):
        table = SpectrumTable(axis, evaluate(axis), sided="two", frequency="angular")
        middle = (axis[1:] + axis[:-1]) / 2
        true = evaluate(middle)
        size = abs(true).reshape(len(middle), -1).max(axis=1)
        error = abs(table.profile(middle) - true).reshape(len(middle), -1).max(axis=1)
        # Near a zero no relative error can be met. Skip what adds nothing to the variance.
        negligible = 1e-12 * (size @ np.diff(axis)) / np.diff(axis)
        coarse = error > 1e-4 * size + negligible
        if not coarse.any():
            break
        axis = np.union1d(axis, middle[coarse])
        if len(axis) > 200_000:
            raise ValueError("function is too rough to sample: give it as a SpectrumTable")
    return table.frequencies, table.values
