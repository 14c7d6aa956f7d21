"""What every spectrum provides."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float, Inexact

from .. import checks

# What `series` returns: weights and rates. A user's own spectrum may give them as a plain pair.
Series = tuple[Complex[np.ndarray, " n"], Complex[np.ndarray, " n"]]


class ExponentialSum(NamedTuple):
    """The correlation C(τ) = Re Σ weights · exp(−rates |τ|)."""

    weights: Complex[np.ndarray, " n"]
    rates: Complex[np.ndarray, " n"]


class AbstractSpectrum(eqx.Module):
    """A spectrum S(ω) = power · profile(ω).

    A new spectrum implements `power`, `profile` and `knots`. The engines plan around the profile,
    so the fields that it reads must be static if the problem is an argument of `jit` or `grad`.
    """

    @property
    @abc.abstractmethod
    def power(self) -> Any:
        """The factor that carries the noise's strength."""

    @abc.abstractmethod
    def profile(self, omega: Float[np.ndarray, " n"]) -> Inexact[np.ndarray, "n ..."]:
        """The density at unit power, for angular frequencies of zero or more."""

    @abc.abstractmethod
    def knots(self) -> Float[np.ndarray, " n"]:
        """Angular frequencies between which the profile is smooth."""

    @property
    def cutoff(self) -> float:
        """The angular frequency above which the spectrum vanishes."""
        return np.inf

    def tones(self) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """The frequencies and variances, at unit power, of lines too narrow for `profile`."""
        return np.zeros(0), np.zeros(0)

    def series(self) -> Series | None:
        """Weights a and rates b with C(τ) = power · Re Σ a exp(−b|τ|) exactly, if there are any."""
        return None

    def density(self, omega: Any) -> Inexact[np.ndarray, "..."]:
        """Return the two-sided density S(ω) at angular frequencies."""
        omega = checks.as_real(omega, "omega")
        values = float(self.power) * self.profile(abs(omega).ravel())
        if np.iscomplexobj(values):  # Real noises have cross-spectra with S(−ω) = S(ω)*.
            values = np.where(omega.reshape(-1, 1, 1) < 0, values.conj(), values)
        return values.reshape(omega.shape + values.shape[1:])


def octaves(low: float, high: float, per_octave: int) -> Float[np.ndarray, " n"]:
    """Return geometrically spaced frequencies from `low` to `high`."""
    return np.geomspace(low, high, 2 + int(per_octave * np.log2(high / low)))
