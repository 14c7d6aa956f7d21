"""Noise trajectories for the Monte Carlo check.

Samples come in batches that are independent of each other, which gives the standard error. Within
a batch they are balanced against each other, which removes most of the sampling error.
"""

import math

import numpy as np
import scipy.linalg
from jaxtyping import Float

from ...problem.spectra import AbstractSpectrum, White
from ...problem.spectra.covariance import (
    covariance_matrix,
    folded_spectrum,
    lag_covariance,
    wave_sum,
)

# Diagonalising a covariance matrix takes a time cubic in its size: steps times moments.
_LARGEST_DIAGONALISED = 1500
# Sums of waves are drawn for this many samples at a time, which bounds their memory.
_SAMPLES_AT_ONCE = 16
SMALLEST_BLOCK, _LARGEST_BLOCK = 4, 64


def strata(rng: np.random.Generator, count: int) -> Float[np.ndarray, " count"]:
    """Return uniform numbers, one from each of equal intervals, in a random order."""
    return (rng.permutation(count) + rng.uniform(size=count)) / count


def signs(rng: np.random.Generator, batches: int, rows: int, count: int) -> np.ndarray:
    """Return `count` columns of ±1, orthogonal within each batch if it has enough rows."""
    size = 1 << (max(count, 1) - 1).bit_length()  # Hadamard's matrices come in powers of two.
    table = scipy.linalg.hadamard(size)[np.arange(rows) % size]
    drawn = []
    for _ in range(batches):
        columns = table[:, rng.permutation(size)[:count]]
        # Random signs make each single row uniform over all patterns, and so the mean unbiased.
        drawn.append(columns * rng.choice([-1, 1], count))
    return np.concatenate(drawn).astype(float)


def normals(rng: np.random.Generator, batches: int, rows: int, count: int) -> np.ndarray:
    """Return rows of `count` normal numbers for all batches, and then a mirror image of each row.

    In blocks of n ≤ 64 rows and columns, the rows point along the axes of a random rotation. A
    block and its mirror image have the squared lengths n ± √(2n), the mean and the spread of χ².
    So a batch averages every square exactly, and all moments up to the fifth are Gaussian.
    """
    size = min(rows, _LARGEST_BLOCK)
    if size < SMALLEST_BLOCK:
        values = rng.normal(size=(batches * rows, count))
        return np.r_[values, -values]
    row_blocks, column_blocks = math.ceil(rows / size), math.ceil(count / size)
    blocks = (batches, row_blocks, column_blocks)
    q, r = np.linalg.qr(rng.normal(size=(*blocks, size, size)))
    # QR's own choice of signs is biased. With R's diagonal positive, Q is uniformly distributed.
    rotations = q * np.sign(r.diagonal(0, -2, -1))[..., None, :]
    spread = np.sqrt(2 * size) * rng.choice([-1, 1], (*blocks, 1, 1))
    values = np.array([rotations * np.sqrt(size + spread), -rotations * np.sqrt(size - spread)])

    # Join the blocks into one matrix for each batch and each image, and cut off what overhangs.
    joined = values.swapaxes(3, 4).reshape(2 * batches, row_blocks * size, column_blocks * size)
    return joined[:, :rows, :count].reshape(-1, count)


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
    if isinstance(spectrum, White) and steps * moments <= _LARGEST_DIAGONALISED:
        # Its moments are independent already. The lowest come first, to balance each other.
        values = normals(rng, batches, rows, moments * steps).T / np.sqrt(step)
        return values.reshape(1, moments, steps, 2 * samples).swapaxes(1, 2)
    if steps * moments <= _LARGEST_DIAGONALISED:
        # The Karhunen–Loève expansion: independent normal numbers times the covariance's modes.
        lags = lag_covariance(spectrum, step, steps, moments)
        variances, modes = scipy.linalg.eigh(covariance_matrix(lags))
        kept = variances >= 1e-14 * variances[-1]
        scaled_modes = modes[:, kept] * np.sqrt(variances[kept].clip(0))
        # The strongest come first, so that they share a block of `normals` and balance each other.
        scaled_modes = scaled_modes[:, ::-1]
        values = scaled_modes @ normals(rng, batches, rows, scaled_modes.shape[1]).T
        return values.reshape(-1, moments, steps, 2 * samples).swapaxes(1, 2)

    # Longer trajectories are sums of waves with random coefficients, and a white remainder.
    folded = folded_spectrum(spectrum, step, steps, moments)
    wave_roots = _square_root(folded.power)
    white_root = _square_root(np.kron(folded.white, np.eye(moments)))
    values = white_root @ rng.normal(size=(steps, len(white_root), samples))
    if len(folded.angles):
        for first in range(0, samples, _SAMPLES_AT_ONCE):
            last = min(first + _SAMPLES_AT_ONCE, samples)
            shape = (*wave_roots.shape[:2], last - first)
            coefficients = wave_roots @ (rng.normal(size=shape) + 1j * rng.normal(size=shape))
            values[:, :, first:last] += wave_sum(folded.angles, coefficients, steps, 1e-6).real
    values = np.concatenate([values, -values], axis=-1)
    return values.reshape(steps, -1, moments, 2 * samples).swapaxes(0, 1)


def _square_root(matrices: np.ndarray) -> np.ndarray:
    """Return R with R R† equal to each matrix. Unlike Cholesky's, it exists for singular ones."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.sqrt(values.clip(0))[..., None, :]
