"""One substep of Van Loan's equation, and its share of the integrals (docs/method.md, "Tiers").

Each set x of k columns obeys i ẋ = (H − i b) x + Σ E y, where the y are sets of the tier below. The
lowest tier is ψ = U S. A set without a decay b is a Taylor coefficient, and one with it a memory.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import chebyshev
from .bands import Banded, Columns, times_i

StepAngles = Float[Array, " controls"]
# The sets of each tier.
State = tuple[Float[Array, "sets 2 k n"], ...]


class Sums(NamedTuple):
    integrals: Float[Array, " integrals"]
    averages: Float[Array, " averaged"]


class Feed(NamedTuple):
    """A source, and the set of the tier below that it acts on."""

    source: int
    parent: int


class Tier(eqx.Module):
    """Sets that only the tier below feeds, so that they share one recurrence.

    Attributes:
        decays: The real and imaginary parts of each set's b, unless all are zero.
    """

    decays: Float[np.ndarray, "2 sets 1 1 1"] | None
    feeds: tuple[tuple[Feed, ...], ...] = eqx.field(static=True)


class Integral(eqx.Module):
    """A noise with the correlation Σᵣ aᵣ exp(−bᵣ|t|) + w δ(t).

    Attributes:
        weights: The real and imaginary parts of each 2 aᵣ.
        first_memory: Where its memories begin among the sets of the second tier.
    """

    weights: Float[np.ndarray, "2 memories 1 1 1"]
    white: Float[np.ndarray, ""]
    source: int = eqx.field(static=True)
    first_memory: int = eqx.field(static=True)
    leaked: bool = eqx.field(static=True)


class Substep(eqx.Module):
    """Advances the state, and integrates by Gauss's rule.

    Attributes:
        hamiltonian: −i H, with the energies centred. `sources` are likewise each −i E.
        scale: 2/ρ, where ρ is the largest angle of a substep.
        to_end: The series' coefficients for the end of the substep.
        to_nodes: The same for Gauss's nodes, whose weights are `node_weights`.
    """

    hamiltonian: Banded
    sources: tuple[Banded, ...]
    averaged: tuple[Banded, ...]
    tiers: tuple[Tier, ...]
    integrals: tuple[Integral, ...]
    scale: Float[np.ndarray, ""]
    to_end: Float[np.ndarray, " terms"]
    to_nodes: Float[np.ndarray, "nodes terms"]
    node_weights: Float[np.ndarray, " nodes"]

    @property
    def summed(self) -> tuple[tuple, tuple]:
        return self.integrals, self.averaged

    def __call__(
        self, state: State, angles: StepAngles, duration: Float[Array, ""]
    ) -> tuple[State, Sums]:
        scale = self.scale * duration
        values = scale * self.hamiltonian.values(angles)
        vectors: list[chebyshev.Vectors] = []
        for tier, sets in zip(self.tiers, state, strict=True):
            if vectors:
                fed = scale * self._fed(tier, angles, vectors[-1][:-1])
            else:
                fed = jnp.zeros((len(self.to_end) - 1, *sets.shape), sets.dtype)
            shifts = None if tier.decays is None else -scale * tier.decays
            generator = chebyshev.Generator(self.hamiltonian.pattern, values, shifts)
            vectors.append(chebyshev.vectors(generator, jnp.concatenate([sets[None], fed])))
        advanced = tuple(jnp.tensordot(self.to_end, each, 1) for each in vectors)
        return advanced, self._sums(vectors, angles, duration)

    def _fed(self, tier: Tier, angles: StepAngles, below: chebyshev.Vectors) -> chebyshev.Vectors:
        products = {
            feed: self.sources[feed.source].apply(angles, below[:, feed.parent])
            for feed in sorted({feed for feeds in tier.feeds for feed in feeds})
        }
        return jnp.stack([sum(products[feed] for feed in feeds) for feeds in tier.feeds], axis=1)

    def _sums(self, vectors: list[chebyshev.Vectors], angles: StepAngles, duration: Array) -> Sums:
        if not len(self.node_weights):
            return Sums(jnp.zeros(0, angles.dtype), jnp.zeros(0, angles.dtype))
        psi = jnp.tensordot(self.to_nodes, vectors[0][:, 0], 1)
        weights = self.node_weights[:, None, None, None] * duration / psi.shape[-2]

        def integrated(left: Columns, right: Columns) -> Float[Array, ""]:
            # Summed over its elements, a product of real columns is Re⟨·,·⟩.
            return jnp.sum(weights * left * right)

        lines = []
        for integral in self.integrals:
            error = self.sources[integral.source].apply(angles, psi)
            error = _without_overlap(error, psi, integral.leaked)
            correlated = integral.white * error
            if count := integral.weights.shape[1]:
                memories = vectors[1][:, integral.first_memory :][:, :count]
                real, imaginary = integral.weights
                past = jnp.sum(real * memories + imaginary * times_i(memories), axis=1)
                correlated += jnp.tensordot(self.to_nodes, past, 1)
            lines.append(integrated(error, correlated))
        averages = [integrated(psi, each.apply(angles, psi)) for each in self.averaged]
        return Sums(jnp.array(lines, angles.dtype), jnp.array(averages, angles.dtype))


def _without_overlap(error: Columns, psi: Columns, leaked: bool) -> Columns:
    """Remove the global phase from E ψ at each node, or if `leaked` all in the span of ψ."""

    def part_along(states: Columns) -> Columns:
        if leaked:
            overlaps = jnp.einsum("qpin,qpjn->qij", states, error)
            return jnp.einsum("qpin,qij->qpjn", states, overlaps)
        return jnp.sum(states * error, (1, 2, 3), keepdims=True) / psi.shape[-2] * states

    # A complex projection on ψ is two real ones, on ψ and on iψ.
    return error - part_along(psi) - part_along(times_i(psi))
