"""A noise's covariance over groups of steps (docs/method.md, "Correlated lines").

Within a group the covariance D is kept whole. Between groups a correlation is smooth, so that a few
modes Q of a group carry all of it:

    K = (1 ⊗ D) + (1 ⊗ Q) C (1 ⊗ Qᵀ).

That takes three real matrix products, which XLA does several times faster than an FFT.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Lags = Float[np.ndarray, "lags moments moments"]
Series = Float[Array, "steps moments columns"]
Direction = Float[Array | np.ndarray, " columns"]

# A pulse may cancel nearly all of a noise, so what the modes leave out must be far smaller still.
_MODE_TOLERANCE = 1e-10
_USUAL_MODES = 20
# Beyond these an FFT is faster, or the matrices grow too large.
_LARGEST_GROUP, _MOST_COUPLED_MODES, _MOST_MOMENTS = 768, 2000, 20_000


class ByGroups(NamedTuple):
    """D, Q and C. The moments of a group run by step, then by p. C's go by mode, then by group."""

    within: Float[np.ndarray, "size size"]
    modes: Float[np.ndarray, "size modes"]
    between: Float[np.ndarray, "coupled coupled"]

    def double_integral(self, series: Series, removed: Direction) -> Float[Array, ""]:
        """Return Σ K X X of a real series, without its part along the unit vector `removed`."""
        steps, moments, columns = series.shape
        length = len(self.within) // moments
        padded = jnp.pad(series, ((0, -steps % length), (0, 0), (0, 0)))
        return _form(self, padded.reshape(-1, length * moments, columns).swapaxes(0, 1), removed)


def _applied(covariance: ByGroups, grouped: Float[Array, "size groups columns"]) -> Array:
    size, _, columns = grouped.shape
    flat = grouped.reshape(size, -1)
    weighted = covariance.within @ flat
    if covariance.modes.size:
        of_own = (covariance.modes.T @ flat).reshape(-1, columns)
        of_others = (covariance.between @ of_own).reshape(covariance.modes.shape[1], -1)
        weighted += covariance.modes @ of_others
    return weighted.reshape(grouped.shape)


def _forward(covariance: ByGroups, grouped: Array, removed: Direction) -> tuple[Array, Array]:
    weighted = _applied(covariance, grouped)
    weighted -= (weighted @ removed)[..., None] * removed
    return jnp.vdot(grouped, weighted), weighted


@jax.custom_vjp
def _form(covariance: ByGroups, grouped: Array, removed: Direction) -> Array:
    return _forward(covariance, grouped, removed)[0]


# K is symmetric, so the product K X of the value is half the gradient too.
_form.defvjp(_forward, lambda weighted, cotangent: (None, 2 * cotangent * weighted, None))


def by_groups(lags_up_to: Callable[[int], Lags], steps: int, moments: int) -> ByGroups | None:
    """Return a covariance in groups, unless it is too large. `lags_up_to(n)` gives its first n."""
    if steps * moments > _MOST_MOMENTS:
        return None
    # This size balances the work within the groups against that between them.
    size = (2 * steps * moments * _USUAL_MODES**2) ** (1 / 3)
    while size <= _LARGEST_GROUP:
        groups = int(steps * moments / size)
        length = math.ceil(steps / groups) if groups > 2 else steps
        # The last group is filled up. Zeros for its lags would be a jump, which takes many modes.
        found = _in_groups(lags_up_to(length * math.ceil(steps / length)), length)
        modes = found.modes.shape[1]
        if 2 * modes <= length * moments and len(found.between) <= _MOST_COUPLED_MODES:
            return found
        size *= 2
    return None


def _in_groups(lags: Lags, length: int) -> ByGroups:
    steps, moments, _ = lags.shape
    groups, size = steps // length, length * moments
    all_lags = np.r_[lags[:0:-1].mT, lags]  # From 1 − steps to steps − 1.
    apart = np.subtract.outer(np.arange(length), np.arange(length))
    distances = np.arange(1 - groups, groups)[:, None, None] * length + apart
    blocks = all_lags[steps - 1 + distances].swapaxes(2, 3).reshape(-1, size, size)
    within = blocks[groups - 1].copy()
    blocks[groups - 1] = 0
    _, strengths, rows = np.linalg.svd(blocks.reshape(-1, size), full_matrices=False)
    needed = int((strengths > _MODE_TOLERANCE * np.linalg.norm(within, 2)).sum())
    # Rounding up lets similar noises share compiled code.
    modes = rows[: 4 * math.ceil(needed / 4)].T
    distance = groups - 1 + np.subtract.outer(np.arange(groups), np.arange(groups))
    between = (modes.T @ blocks @ modes)[distance].transpose(2, 0, 3, 1)
    coupled = groups * modes.shape[1]
    return ByGroups(within, modes.copy(), between.reshape(coupled, coupled))
