"""Noise trajectories for the Monte Carlo check.

Samples come in batches that are independent of each other, which gives the standard error. Within
a batch they are balanced against each other, which removes most of the sampling error.
"""

import numpy as np
import scipy.linalg
from jaxtyping import Float

from ...problem.spectra import AbstractSpectrum
from ...problem.spectra.covariance import (
    covariance_matrix,
    folded_spectrum,
    lag_covariance,
    wave_sum,
)

_LARGEST_DIAGONALISED = 1500
_SMALLEST_BLOCK, _LARGEST_BLOCK = 4, 64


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
    """Return rows of `count` normal numbers for all batches, and then a mirror image of each row.

    In blocks of n ≤ 64 rows and columns, the rows point along the axes of a random rotation. A
    block and its mirror image have the squared lengths n ± √(2n), the mean and the spread of χ².
    So a batch averages every square exactly, and all moments up to the fifth are Gaussian.
    """
    size = min(rows, _LARGEST_BLOCK)
    if size < _SMALLEST_BLOCK:
        values = rng.normal(size=(batches * rows, count))
        return np.r_[values, -values]
    shape = (batches, -(-rows // size), -(-count // size))
    q, r = np.linalg.qr(rng.normal(size=(*shape, size, size)))
    q = q * np.sign(r.diagonal(0, -2, -1))[..., None, :]
    spread = np.sqrt(2 * size) * rng.choice([-1, 1], (*shape, 1, 1))
    values = np.array([q * np.sqrt(size + spread), -q * np.sqrt(size - spread)]).swapaxes(3, 4)
    return values.reshape(2 * batches, -1, shape[2] * size)[:, :rows, :count].reshape(-1, count)


def trajectories(
    rng: np.random.Generator,
    batches: int,
    rows: int,
    spectrum: AbstractSpectrum,
    step: float,
    steps: int,
    moments: int,
) -> Float[np.ndarray, "n steps moments samples"]:
    """Return the Legendre moments, in each step, of Gaussian noise at unit power.

    The second half of the samples mirrors the first.
    """
    samples = batches * rows
    if steps * moments <= _LARGEST_DIAGONALISED:
        lags = lag_covariance(spectrum, step, steps, moments)
        variances, modes = scipy.linalg.eigh(covariance_matrix(lags))
        kept = variances >= 1e-14 * variances[-1]
        modes = (modes[:, kept] * np.sqrt(variances[kept].clip(0)))[:, ::-1]
        values = modes @ normals(rng, batches, rows, modes.shape[1]).T
        return values.reshape(-1, moments, steps, 2 * samples).swapaxes(1, 2)

    # Longer trajectories are sums of waves with random coefficients, and a white remainder.
    angles, power, flat = folded_spectrum(spectrum, step, steps, moments)
    roots, white = _root(power), _root(np.kron(flat, np.eye(moments)))
    values = white @ rng.normal(size=(steps, len(white), samples))
    for first in range(0, samples if len(angles) else 0, 16):
        shape = (*roots.shape[:2], min(16, samples - first))
        waves = roots @ (rng.normal(size=shape) + 1j * rng.normal(size=shape))
        values[:, :, first : first + 16] += wave_sum(angles, waves, steps, 1e-6).real
    values = np.concatenate([values, -values], axis=-1)
    return values.reshape(steps, -1, moments, 2 * samples).swapaxes(0, 1)


def _root(matrices: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.sqrt(values.clip(0))[..., None, :]
