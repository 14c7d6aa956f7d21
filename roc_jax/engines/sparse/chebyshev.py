"""The Chebyshev series of one substep (docs/method.md, "The series").

With the spectrum of X within ±1, and G = −2i X,

    exp(−i ρ s X) x = Σₙ cₙ(ρ s) uₙ,    uₙ₊₁ = G uₙ + uₙ₋₁,    u₀ = x,    u₋₁ = 0.

The uₙ are (−i)ⁿ times Chebyshev's polynomials of the second kind. So the cₙ are real, and the first
term needs no rule of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from .bands import Columns, Pattern, Values, times_i, with_margin

Vectors = Float[Array, "terms sets 2 k n"]


def coefficients(angles: Float[np.ndarray, " times"], terms: int) -> Float[np.ndarray, "times n"]:
    """Return the cₙ. The series is cut in the first kind, where its error is even over ±1."""
    bessel = scipy.special.jv(np.arange(terms), angles[:, None])
    return bessel + np.pad(bessel[:, 2:], ((0, 0), (0, 2)))


def terms_needed(angle: float, tolerance: float, growth: float = 1.0) -> int:
    """Return the terms for an error below `tolerance`, if the nth vector is as large as growthⁿ."""
    orders = np.arange(int(3 * angle * growth) + 40)
    sizes = 2 * abs(scipy.special.jv(orders, angle)) * growth**orders
    tails = np.cumsum(sizes[::-1])[::-1]
    return max(3, int(np.argmax(tails <= tolerance)))


class Generator(NamedTuple):
    """G: a matrix that is anti-Hermitian, plus a complex number for each set if they decay."""

    pattern: Pattern
    values: Values
    shifts: Float[Array, "2 sets 1 1 1"] | None

    def apply(self, padded: Columns) -> Columns:
        product = self.pattern.apply(self.values, padded)
        if self.shifts is None:
            return product
        columns = padded[..., self.pattern.margin :][..., : product.shape[-1]]
        return product + self.shifts[0] * columns + self.shifts[1] * times_i(columns)

    def adjoint(self) -> "Generator":
        shifts = None if self.shifts is None else jnp.stack([self.shifts[0], -self.shifts[1]])
        return Generator(self.pattern, -self.values, shifts)


def _recur(generator: Generator, forcing: Vectors, reverse: bool) -> Vectors:
    def advance(pair: tuple, force: Columns) -> tuple[tuple, Columns]:
        before, last = pair
        new = generator.apply(with_margin(last, generator.pattern.margin)) + before + force
        return (last, new), new

    zero = jnp.zeros_like(forcing[0])
    return jax.lax.scan(advance, (zero, zero), forcing, reverse=reverse)[1]


@jax.custom_vjp
def vectors(generator: Generator, forcing: Vectors) -> Vectors:
    """Return all uₙ = G uₙ₋₁ + uₙ₋₂ + fₙ. The state enters as f₀."""
    return _recur(generator, forcing, reverse=False)


def _vectors_forward(generator: Generator, forcing: Vectors) -> tuple[Vectors, tuple]:
    found = _recur(generator, forcing, reverse=False)
    return found, (generator, found)


def _vectors_backward(saved: tuple, cotangent: Vectors) -> tuple[Generator, Vectors]:
    generator, found = saved
    adjoints = _recur(generator.adjoint(), cotangent, reverse=True)
    padded = with_margin(found[:-1], generator.pattern.margin)
    _, pull = jax.vjp(lambda values: generator.pattern.apply(values, padded), generator.values)
    return Generator(None, *pull(adjoints[1:]), None), adjoints


vectors.defvjp(_vectors_forward, _vectors_backward)
