"""Noise trajectories for the Monte Carlo check.

Samples come in batches that are independent of each other, which gives the standard error. Within
a batch they are balanced against each other, while each one keeps its exact distribution.
"""

import numpy as np
import scipy.linalg
import scipy.stats
from jaxtyping import Float

from ..spec.covariance import covariance_matrix, folded_spectrum, lag_covariance, wave_sum
from ..spec.spectra import AbstractSpectrum

_LARGEST_DIAGONALISED = 1500


def strata(rng: np.random.Generator, count: int) -> Float[np.ndarray, " count"]:
    """Return uniform numbers, one from each of equal intervals, in a random order."""
    return (rng.permutation(count) + rng.uniform(size=count)) / count


def signs(rng: np.random.Generator, batches: int, rows: int, count: int) -> np.ndarray:
    """Return `count` columns of ±1, orthogonal within each batch if it has enough rows."""
    size = 1 << (max(count, 1) - 1).bit_length()
    table = scipy.linalg.hadamard(size)[np.arange(rows) % size]
    each = (
        table[:, rng.permutation(size)[:count]] * rng.choice([-1, 1], count) for _ in range(batches)
    )
    return np.concatenate(list(each)).astype(float)


def normals(rng: np.random.Generator, batches: int, rows: int, count: int) -> np.ndarray:
    """Return standard normal rows, orthogonal within each batch and each block of columns."""
    size = min(rows, count, 64)
    shape = (batches, -(-rows // size), -(-count // size))
    q, r = np.linalg.qr(rng.normal(size=(*shape, size, size)))
    q = q * np.sign(r.diagonal(0, -2, -1))[..., None, :]
    ranks = rng.permuted(
        np.broadcast_to(np.arange(shape[1] * size), (shape[2], batches, shape[1] * size)), axis=2
    )
    shares = (ranks + rng.uniform(size=ranks.shape)) / ranks.shape[2]
    radii = scipy.stats.chi.ppf(shares, size).transpose(1, 2, 0)[..., None]
    values = q.swapaxes(2, 3).reshape(batches, -1, shape[2], size) * radii
    return values.reshape(batches, -1, shape[2] * size)[:, :rows, :count].reshape(-1, count)


def trajectories(
    rng: np.random.Generator,
    batches: int,
    rows: int,
    spectrum: AbstractSpectrum,
    step: float,
    steps: int,
    moments: int,
) -> Float[np.ndarray, "n steps moments samples"]:
    """Return the Legendre moments, in each step, of Gaussian noise at unit power."""
    samples = batches * rows
    if steps * moments <= _LARGEST_DIAGONALISED:
        lags = lag_covariance(spectrum, step, steps, moments)
        variances, modes = scipy.linalg.eigh(covariance_matrix(lags))
        kept = variances >= 1e-14 * variances[-1]
        modes = (modes[:, kept] * np.sqrt(variances[kept].clip(0)))[:, ::-1]
        values = modes @ normals(rng, batches, rows, modes.shape[1]).T
        return values.reshape(-1, moments, steps, samples).swapaxes(1, 2)

    # Longer trajectories are sums of waves with random coefficients, and a white remainder.
    angles, power, flat = folded_spectrum(spectrum, step, steps, moments)
    roots, white = _root(power), _root(np.kron(flat, np.eye(moments)))
    values = white @ rng.normal(size=(steps, len(white), samples))
    for first in range(0, samples if len(angles) else 0, 16):
        shape = (*roots.shape[:2], min(16, samples - first))
        waves = roots @ (rng.normal(size=shape) + 1j * rng.normal(size=shape))
        values[:, :, first : first + 16] += wave_sum(angles, waves, steps, 1e-6).real
    return values.reshape(steps, -1, moments, samples).swapaxes(0, 1)


def _root(matrices: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.sqrt(values.clip(0))[..., None, :]
